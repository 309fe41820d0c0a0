//! The JSON under `/api/`. The request has already passed `guard::authorize`.

use std::fmt::Display;
use std::str::FromStr;

use http::{StatusCode, Uri};
use http_body_util::{BodyExt, Limited};
use hyper::body::Incoming;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tokio::sync::oneshot;

use super::detail::{self, Preview};
use super::reply::{Reply, json, parameter};
use super::wire::{
    ChangeIntercepted, Fetch, Intercepted, MAX_ENTRIES, Reloaded, Selection, Switch, SwitchPolicy,
    Ticket, Touched,
};
use super::{Admin, Control};
use crate::cache::WarmError;
use crate::hints;
use crate::message::{Selector, Url};
use crate::policy::{self, Spec};
use crate::proxy::{Captured, InterceptError};
use crate::settings::{self, DEFAULT_PARTITION};

const MAX_BODY_BYTES: usize = 256 << 10;
const DEFAULT_ENTRIES: usize = 100;

pub(super) struct ApiError {
    pub status: StatusCode,
    pub message: String,
}

impl ApiError {
    fn new(status: StatusCode, message: impl Display) -> Self {
        Self {
            status,
            message: message.to_string(),
        }
    }

    fn bad_request(message: impl Display) -> Self {
        Self::new(StatusCode::BAD_REQUEST, message)
    }

    fn unsaved(cause: impl Display) -> Self {
        Self::new(StatusCode::INSUFFICIENT_STORAGE, cause)
    }

    fn gone(message: &str) -> Self {
        Self::new(StatusCode::NOT_FOUND, message)
    }

    pub fn unknown() -> Self {
        Self::new(
            StatusCode::NOT_FOUND,
            "the admin port has nothing for this method and path",
        )
    }
}

fn ok(value: impl Serialize) -> Result<Reply, ApiError> {
    Ok(json(StatusCode::OK, &value))
}

/// The query's parameter of this name, if it has one.
fn parsed<T: FromStr<Err: Display>>(uri: &Uri, name: &str) -> Result<Option<T>, ApiError> {
    let value = parameter(uri, name).map(|text| text.parse()).transpose();
    value.map_err(|error| ApiError::bad_request(format!("?{name}= cannot be read: {error}")))
}

impl Admin {
    pub(super) async fn get(&self, name: &str, uri: &Uri) -> Result<Reply, ApiError> {
        let cache = self.proxy.cache();
        let url = |name| {
            let text = parameter(uri, name).unwrap_or_default();
            (text.parse::<Url>())
                .map_err(|error| ApiError::bad_request(format!("?{name}= takes a URL: {error}")))
        };
        match name {
            "status" => ok(self.status()),
            "history" => ok(self.history.lock().samples()),
            "requests" => ok(detail::rows(&self.proxy)),
            "detail" => ok(match self.named_request(uri)? {
                Some(request) => detail::of_request(&self.proxy, request).await,
                None => detail::of_url(&self.proxy, &url("url")?).await,
            }),
            "preview" => ok(self.preview(uri).await?),
            "intercept" => ok(self.intercepted()),
            "misses" => ok(cache.offline_misses()),
            "offline" => ok(Switch {
                on: cache.is_offline(),
            }),
            "metered" => ok(Switch {
                on: cache.is_metered(),
            }),
            "record" => ok(Switch {
                on: cache.is_recording(),
            }),
            "explain" => ok(cache.explain(&url("url")?).await),
            "entries" => {
                let limit = parsed(uri, "limit")?.map_or(DEFAULT_ENTRIES, |n| MAX_ENTRIES.min(n));
                let search = parameter(uri, "search").unwrap_or_default();
                ok(cache.entries(&search, parsed(uri, "after")?, limit).await)
            }
            "policies" => ok((policy::table().iter().filter(|row| !row.offline))
                .map(|row| json!({"name": row.name, "summary": row.summary}))
                .collect::<Value>()),
            "popular" => self.popular(&url("backend")?).await,
            _ => Err(ApiError::unknown()),
        }
    }

    pub(super) async fn post(&self, name: &str, body: Incoming) -> Result<Reply, ApiError> {
        let cache = self.proxy.cache();
        match name {
            "purge" | "pin" | "unpin" => {
                let Selection { select } = read(body).await?;
                let entries = match name {
                    "purge" => cache.purge(select).await,
                    _ if select == Selector::OfflineCopies => {
                        let advice = "offline copies are pinned by their URL, prefix or host";
                        return Err(ApiError::bad_request(advice));
                    }
                    _ => cache.pin(select, name == "pin").await,
                };
                ok(Touched {
                    entries: entries.map_err(ApiError::unsaved)?,
                })
            }
            "offline" | "metered" | "record" => {
                let Switch { on } = read(body).await?;
                let saved = match name {
                    "offline" => cache.set_offline(on).await,
                    "record" => cache.set_recording(on).await,
                    _ => cache.set_metered(on).await,
                };
                let lost = |error| format!("it is switched, but a restart will undo that: {error}");
                saved.map_err(lost).map_err(ApiError::unsaved)?;
                ok(Switch { on })
            }
            "intercept" => {
                let ChangeIntercepted { add, remove } = read(body).await?;
                match self.proxy.intercepted().change(&add, &remove).await {
                    Ok(()) => ok(self.intercepted()),
                    Err(error @ InterceptError::Unsaved(_)) => Err(ApiError::unsaved(error)),
                    Err(error) => Err(ApiError::bad_request(error)),
                }
            }
            "fetch" => {
                let Fetch { request } = read(body).await?;
                let again = detail::as_warm(&self.proxy, &self.recent_request(request)?);
                let refusal =
                    || ApiError::bad_request("only a GET whose fields were kept can be sent again");
                ok(super::warm::warm(cache, again.ok_or_else(refusal)?).await)
            }
            "clear-misses" => {
                let entries = cache.offline_misses().len() as u64;
                cache.clear_offline_misses();
                ok(Touched { entries })
            }
            "reload" => ok(self.reload().await?),
            "stop" => {
                // This fails only if the daemon is already stopping.
                let _ = self.control.send(Control::Stop).await;
                ok(json!({}))
            }
            "ticket" => {
                let issued = self.tickets.lock().issue(self.clock.now().steady());
                let ticket = issued
                    .map_err(|error| ApiError::new(StatusCode::INTERNAL_SERVER_ERROR, error))?;
                ok(Ticket { ticket })
            }
            "warm" => ok(super::warm::warm(cache, read(body).await?).await),
            "policy" => ok(self.switch_policy(read(body).await?)?),
            _ => Err(ApiError::unknown()),
        }
    }

    /// The recent request that `?request=` names, if there is such a parameter.
    fn named_request(&self, uri: &Uri) -> Result<Option<Captured>, ApiError> {
        let id = parsed(uri, "request")?;
        id.map(|id| self.recent_request(id)).transpose()
    }

    fn recent_request(&self, id: u64) -> Result<Captured, ApiError> {
        let found = self.proxy.request_log().recent().get(id);
        found.ok_or_else(|| ApiError::gone("this request is no longer among the latest"))
    }

    async fn preview(&self, uri: &Uri) -> Result<Preview, ApiError> {
        if let Some(request) = self.named_request(uri)? {
            let preview = detail::preview_sent(request).await;
            return preview.ok_or_else(|| ApiError::gone("this request's body was not kept"));
        }
        let entry = parsed(uri, "entry")?
            .ok_or_else(|| ApiError::bad_request("name a ?request= or an ?entry="))?;
        (detail::preview_stored(&self.proxy, entry).await)
            .map_err(|error| ApiError::new(StatusCode::INTERNAL_SERVER_ERROR, error))?
            .ok_or_else(|| ApiError::gone("this copy is no longer stored"))
    }

    fn intercepted(&self) -> Intercepted {
        let patterns = self.proxy.intercepted().patterns();
        Intercepted {
            hosts: patterns.all(),
            configured: patterns.configured,
        }
    }

    async fn reload(&self) -> Result<Reloaded, ApiError> {
        let (sender, outcome) = oneshot::channel();
        // If the daemon is stopping, `sender` is dropped, and `outcome` fails.
        let _ = self.control.send(Control::Reload(sender)).await;
        (outcome.await)
            .map_err(|_| ApiError::new(StatusCode::SERVICE_UNAVAILABLE, "pannier is stopping"))?
            .map_err(|error| ApiError::new(StatusCode::UNPROCESSABLE_ENTITY, format!("{error:#}")))
    }

    async fn popular(&self, backend: &Url) -> Result<Reply, ApiError> {
        let listed = self
            .proxy
            .cache()
            .popular(backend, hints::MAX_POPULAR_ITEMS)
            .await;
        ok(listed.map_err(|error| {
            let advice = match error {
                WarmError::Upstream(_) => "",
                _ => "; it needs `pannier origin --list-popular`",
            };
            let origin = backend.origin();
            let message = format!("{origin} did not list its most-read files: {error}{advice}");
            ApiError::new(StatusCode::BAD_GATEWAY, message)
        })?)
    }

    fn switch_policy(&self, wanted: SwitchPolicy) -> Result<SwitchPolicy, ApiError> {
        let cache = self.proxy.cache();
        let spec: Spec = settings::live_policy(&wanted.policy).map_err(ApiError::bad_request)?;
        let partition = wanted
            .partition
            .unwrap_or_else(|| DEFAULT_PARTITION.to_owned());
        if !cache.switch_policy(&partition, &spec) {
            let names: Vec<_> = cache.partitions().into_iter().map(|it| it.name).collect();
            let names = names.join(", ");
            return Err(ApiError::bad_request(format!(
                "there is no partition `{partition}`, only {names}"
            )));
        }
        tracing::info!("partition {partition} now runs {spec}");
        Ok(SwitchPolicy {
            policy: spec.to_string(),
            partition: Some(partition),
        })
    }
}

async fn read<T: DeserializeOwned>(body: Incoming) -> Result<T, ApiError> {
    let bytes = Limited::new(body, MAX_BODY_BYTES)
        .collect()
        .await
        .map_err(|_| {
            let message = format!(
                "the body broke off, or is over the limit of {} KiB",
                MAX_BODY_BYTES >> 10
            );
            ApiError::new(StatusCode::PAYLOAD_TOO_LARGE, message)
        })?;
    serde_json::from_slice(&bytes.to_bytes()).map_err(|error| {
        ApiError::bad_request(format!(
            "the body is not the JSON that this path takes: {error}"
        ))
    })
}
