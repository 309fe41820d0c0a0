//! Every error that the proxy itself answers with becomes a response here (RFC 9209).

use std::net::SocketAddr;

use http::StatusCode;

use super::limits::{MAX_FIELDS, MAX_HEAD, MAX_URL};
use crate::access::{self, Denied};
use crate::cache::{CacheStatus, Outcome, Reply};
use crate::message::{BadUrl, Body, FieldsMut, Url};
use crate::upstream;

pub(super) struct Problem {
    status: StatusCode,
    /// An error type of RFC 9209.
    kind: &'static str,
    /// What a person can do about it.
    sentence: String,
    /// Set if the request's host turned out to be this address of the proxy itself.
    pub own_address: Option<SocketAddr>,
}

impl Problem {
    pub fn new(status: StatusCode, kind: &'static str, sentence: impl Into<String>) -> Self {
        Self {
            status,
            kind,
            sentence: sentence.into(),
            own_address: None,
        }
    }

    pub fn asks_for_password(&self) -> bool {
        self.status == StatusCode::PROXY_AUTHENTICATION_REQUIRED
    }

    pub fn bad_request(sentence: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, "http_request_error", sentence)
    }

    /// hyper could not parse the request's head.
    pub fn malformed() -> Self {
        Self::bad_request(
            "The request is not well-formed HTTP/1.1, or its length is ambiguous. A client that \
             speaks TLS to this port needs http:// in its proxy setting.",
        )
    }

    pub fn url_too_long() -> Self {
        let sentence = format!("The URL is longer than the limit of {} KiB.", MAX_URL >> 10);
        Self::new(StatusCode::URI_TOO_LONG, "http_request_error", sentence)
    }

    pub fn head_too_large() -> Self {
        let sentence = format!(
            "The request's header is over the limit of {} KiB or of {MAX_FIELDS} fields.",
            MAX_HEAD >> 10
        );
        let status = StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE;
        Self::new(status, "http_request_error", sentence)
    }

    pub fn looped() -> Self {
        let sentence = "The request came back to this proxy. Check --backend and upstream.parent.";
        Self::new(StatusCode::LOOP_DETECTED, "proxy_loop_detected", sentence)
    }

    pub fn not_cached() -> Self {
        let sentence = "The request said only-if-cached, and nothing that suits it is stored.";
        Self::new(
            StatusCode::GATEWAY_TIMEOUT,
            "proxy_internal_response",
            sentence,
        )
    }

    /// The user of a write that failed needs to know whether to make it again.
    pub fn of_write(error: upstream::Error) -> Self {
        let outcome = match error.may_have_arrived() {
            true => "The backend may have received this write.",
            false => "This write was not sent, and is not queued.",
        };
        let problem = Self::from(error);
        let cause = problem.sentence.trim_end_matches('.');
        Self {
            sentence: format!("{cause}. {outcome}"),
            ..problem
        }
    }

    pub fn offline(url: &Url) -> Self {
        let sentence = format!(
            "The proxy is offline and has not stored this from {}. Run `pannier offline off`; \
             `pannier status` lists what was missed.",
            url.authority()
        );
        Self::new(
            StatusCode::GATEWAY_TIMEOUT,
            "destination_unavailable",
            sentence,
        )
    }
}

impl From<upstream::Error> for Problem {
    fn from(error: upstream::Error) -> Self {
        let own_address = error.is_own_address();
        Self {
            own_address,
            ..Self::new(error.status(), error.proxy_status(), error.to_string())
        }
    }
}

impl From<Denied> for Problem {
    fn from(denied: Denied) -> Self {
        Self::new(denied.status(), denied.proxy_status(), denied.to_string())
    }
}

impl From<BadUrl> for Problem {
    fn from(error: BadUrl) -> Self {
        Self::bad_request(format!("The request's URL cannot be used: {error}."))
    }
}

impl From<Problem> for Reply {
    fn from(
        Problem {
            status,
            kind,
            sentence,
            ..
        }: Problem,
    ) -> Self {
        // A structured field's string holds printable ASCII, and escapes these two.
        let quotable = |c: char| {
            if matches!(c, ' '..='~') && !matches!(c, '"' | '\\') {
                c
            } else {
                '\''
            }
        };
        let details: String = sentence.chars().take(400).map(quotable).collect();
        let mut fields = FieldsMut::default();
        fields
            .add("Content-Type", "text/plain; charset=utf-8")
            .add("X-Content-Type-Options", "nosniff")
            .add("Cache-Control", "no-store")
            .add(
                "Proxy-Status",
                format!("pannier; error={kind}; details=\"{details}\""),
            );
        if status == StatusCode::PROXY_AUTHENTICATION_REQUIRED {
            fields.add("Proxy-Authenticate", access::CHALLENGE);
        }
        Self {
            status,
            fields: fields.freeze(),
            body: Body::whole(format!("pannier: {sentence}\n")),
            age: None,
            cache: CacheStatus {
                detail: Some(kind),
                ..CacheStatus::new(Outcome::Error)
            },
        }
    }
}
