//! The latest requests, and all that can be told of one: what was sent, what was decided, what is
//! stored, and what would make it work offline.

mod advice;
mod decision;
mod mask;
mod preview;

use http::{Method, Request};
use serde::Serialize;

use self::advice::{Advice, advise};
use self::mask::masked;
pub use self::preview::Preview;
use super::wire::{Header, Warm};
use crate::access::Reach;
use crate::cache::{Explanation, Position, Query};
use crate::message::Url;
use crate::proxy::{Captured, Proxy, Recent};
use crate::semantics::NotStored;

#[derive(Serialize)]
pub struct Row {
    #[serde(flatten)]
    recent: Recent,
    user_agent: Option<String>,
    /// The reason as a sentence, if it is one for not storing.
    why_not: Option<&'static str>,
}

impl Row {
    fn new(recent: Recent, user_agent: Option<String>) -> Self {
        Self {
            why_not: (not_stored(recent.reason).filter(|it| *it != NotStored::OfflineCopy))
                .map(NotStored::sentence),
            recent,
            user_agent,
        }
    }
}

fn not_stored(token: Option<&str>) -> Option<NotStored> {
    (NotStored::ALL.into_iter()).find(|it| Some(it.token()) == token)
}

#[derive(Serialize)]
pub struct Detail {
    /// `None` if only a URL was asked about. The fields are then empty.
    request: Option<Row>,
    decision: Vec<String>,
    request_fields: Vec<(String, String)>,
    response_fields: Vec<(String, String)>,
    fields_are_cut: bool,
    /// Of the request's fields only User-Agent was kept.
    is_brief: bool,
    /// The start of the body that the client got is kept.
    has_body: bool,
    /// As things stand now. `None` for a tunnel, a refused request and a URL that was cut.
    cache: Option<Explanation>,
    advice: Advice,
}

/// The latest first.
pub fn rows(proxy: &Proxy) -> Vec<Row> {
    let listed = proxy.request_log().recent().list().into_iter();
    listed.map(|(row, agent)| Row::new(row, agent)).collect()
}

/// The request as the cache would see it if it came again, under today's rules.
fn query_of(proxy: &Proxy, captured: &Captured) -> Option<Query> {
    let reach = captured
        .reach
        .filter(|_| !captured.url_is_cut && !captured.is_brief)?;
    let (mut head, ()) = Request::new(()).into_parts();
    head.method = captured.row.method.parse().ok()?;
    captured.request_fields().append_to(&mut head.headers);
    let url = captured.row.url.parse().ok()?;
    Some(proxy.cache().query(url, head, reach, captured.row.client))
}

pub async fn of_request(proxy: &Proxy, captured: Captured) -> Detail {
    let (request, response) = (captured.request_fields(), captured.response_fields());
    let url = captured.row.url.parse::<Url>().ok();
    let credentials = (url.as_ref()).map_or(Vec::new(), |url| proxy.cache().credential_fields(url));
    let (mut cache, mut advice) = (None, Advice::default());
    if let Some(query) = query_of(proxy, &captured) {
        let explanation = proxy.cache().explain_request(&query).await;
        advice = advise(&query.url, Some(&captured.row), &explanation);
        cache = Some(explanation);
    } else if let Some(url) = url.filter(|_| captured.is_brief && !captured.url_is_cut) {
        cache = Some(proxy.cache().explain(&url).await);
    }
    Detail {
        decision: decision::sentences(&captured),
        request_fields: masked(&request, &credentials),
        response_fields: masked(&response, &credentials),
        fields_are_cut: captured.fields_are_cut,
        is_brief: captured.is_brief,
        has_body: captured.body().is_some_and(|body| !body.is_empty()),
        request: Some(Row::new(
            captured.row,
            request.text("user-agent").map(str::to_owned),
        )),
        cache,
        advice,
    }
}

pub async fn of_url(proxy: &Proxy, url: &Url) -> Detail {
    let explanation = proxy.cache().explain(url).await;
    Detail {
        request: None,
        decision: Vec::new(),
        request_fields: Vec::new(),
        response_fields: Vec::new(),
        fields_are_cut: false,
        is_brief: false,
        has_body: false,
        advice: advise(url, None, &explanation),
        cache: Some(explanation),
    }
}

/// Of the body that the client got, if its start was kept.
pub async fn preview_sent(captured: Captured) -> Option<Preview> {
    let start = captured.body()?.to_vec();
    let (fields, length) = (captured.response_fields(), captured.row.bytes);
    Some(Preview::of(&fields, start, length).await)
}

/// Of a stored body, unless its entry is gone.
pub async fn preview_stored(proxy: &Proxy, entry: Position) -> std::io::Result<Option<Preview>> {
    let excerpt = proxy.cache().excerpt(entry, preview::MAX_IMAGE_BYTES);
    Ok(match excerpt.await? {
        Some(it) => Some(Preview::of(&it.fields, it.start, it.length).await),
        None => None,
    })
}

/// The order to store the answer to this request, as its user and in its variant. `None` unless it
/// is a GET that was kept whole, since nothing else is safe to send again.
pub fn as_warm(proxy: &Proxy, captured: &Captured) -> Option<Warm> {
    let query = query_of(proxy, captured).filter(|it| it.head.method == Method::GET)?;
    let fields = captured
        .request_fields()
        .without(&["cache-control", "pragma", "te"])
        .freeze();
    // `Header` refuses the fields of ranges and conditions, so the whole body is fetched.
    let header = |(name, value): (&[u8], &[u8])| {
        Header::try_from(String::from_utf8([name, b": ", value].concat()).ok()?).ok()
    };
    Some(Warm {
        headers: fields.iter().filter_map(header).collect(),
        remote: query.reach == Reach::Remote,
        client: Some(captured.row.client),
        ..Warm::plain(query.url)
    })
}
