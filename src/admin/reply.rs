//! The responses that the admin port and the set-up page share, and the files built into them.

use bytes::Bytes;
use http::{HeaderValue, Response, StatusCode, Uri, header};
use serde::Serialize;

use super::wire::Failure;

pub type Reply = Response<Bytes>;

pub const HTML: &str = "text/html; charset=utf-8";
pub const TEXT: &str = "text/plain; charset=utf-8";
const CSS: &str = "text/css; charset=utf-8";
const SCRIPT: &str = "text/javascript; charset=utf-8";

/// Nothing inline, nothing from elsewhere, and no string can become markup.
pub const CONTENT_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; \
    img-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'; connect-src 'self'";

pub fn reply(status: StatusCode, content_type: &'static str, body: impl Into<Bytes>) -> Reply {
    let mut response = Response::new(body.into());
    *response.status_mut() = status;
    for (name, value) in [
        (header::CONTENT_TYPE, content_type),
        (header::CACHE_CONTROL, "no-store"),
        (header::CONTENT_SECURITY_POLICY, CONTENT_POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::REFERRER_POLICY, "no-referrer"),
    ] {
        (response.headers_mut()).insert(name, HeaderValue::from_static(value));
    }
    response
}

pub fn with(mut reply: Reply, name: header::HeaderName, value: &'static str) -> Reply {
    (reply.headers_mut()).insert(name, HeaderValue::from_static(value));
    reply
}

pub fn json(status: StatusCode, value: &impl Serialize) -> Reply {
    match serde_json::to_vec(value) {
        Ok(body) => reply(status, "application/json", body),
        Err(error) => reply(StatusCode::INTERNAL_SERVER_ERROR, TEXT, error.to_string()),
    }
}

pub fn failure(status: StatusCode, error: impl ToString) -> Reply {
    let error = error.to_string();
    json(status, &Failure { error })
}

/// The styles, scripts and icon. They hold no data, so they need no token.
pub fn asset(path: &str) -> Option<Reply> {
    let (content_type, body) = match path {
        "/base.css" => (CSS, include_str!("assets/base.css")),
        "/dashboard.css" => (CSS, include_str!("assets/dashboard.css")),
        "/detail.css" => (CSS, include_str!("assets/detail.css")),
        "/setup.css" => (CSS, include_str!("assets/setup.css")),
        "/view.js" => (SCRIPT, include_str!("assets/view.js")),
        "/api.js" => (SCRIPT, include_str!("assets/api.js")),
        "/dashboard.js" => (SCRIPT, include_str!("assets/dashboard.js")),
        "/actions.js" => (SCRIPT, include_str!("assets/actions.js")),
        "/traffic.js" => (SCRIPT, include_str!("assets/traffic.js")),
        "/requests.js" => (SCRIPT, include_str!("assets/requests.js")),
        "/detail.js" => (SCRIPT, include_str!("assets/detail.js")),
        "/preview.js" => (SCRIPT, include_str!("assets/preview.js")),
        "/setup.js" => (SCRIPT, include_str!("assets/setup.js")),
        "/icon.svg" => ("image/svg+xml", include_str!("assets/icon.svg")),
        _ => return None,
    };
    Some(reply(StatusCode::OK, content_type, body))
}

pub fn parameter(uri: &Uri, name: &str) -> Option<String> {
    form_urlencoded::parse(uri.query()?.as_bytes())
        .find(|(key, _)| key == name)
        .map(|(_, value)| value.into_owned())
}
