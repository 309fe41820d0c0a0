//! Building responses, error responses that name their cause, and reading request bodies.

use std::io::{self, ErrorKind};
use std::time::Duration;

use bytes::Bytes;
use http::{Response, StatusCode};
use http_body_util::BodyExt;
use hyper::body::Incoming;

use crate::message::{Body, Fields};

/// The longest silence in the middle of a request's body.
const BODY_TIMEOUT: Duration = Duration::from_secs(60);

pub type Reply = Response<Body>;

pub fn reply(status: StatusCode, fields: &Fields, body: Body) -> Reply {
    let mut response = Response::new(body);
    *response.status_mut() = status;
    fields.append_to(response.headers_mut());
    response
}

/// An error response, with its reason as the body.
#[derive(Debug)]
pub struct Refusal {
    pub status: StatusCode,
    why: String,
    field: Option<(&'static str, String)>,
}

impl Refusal {
    pub fn new(status: StatusCode, why: impl Into<String>) -> Self {
        Self {
            status,
            why: why.into(),
            field: None,
        }
    }

    pub fn bad_request(why: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, why)
    }

    pub fn not_found() -> Self {
        Self::new(StatusCode::NOT_FOUND, "There is no such file.")
    }

    pub fn method(allowed: &str, why: &str) -> Self {
        Self::new(StatusCode::METHOD_NOT_ALLOWED, why).with("Allow", allowed)
    }

    pub fn with(self, name: &'static str, value: impl Into<String>) -> Self {
        Self {
            field: Some((name, value.into())),
            ..self
        }
    }

    pub fn into_reply(self) -> Reply {
        tracing::debug!(reason = self.why, "refused");
        let plain = [
            ("Content-Type", "text/plain; charset=utf-8"),
            ("X-Content-Type-Options", "nosniff"),
            ("Cache-Control", "no-store"),
        ];
        let field = self
            .field
            .iter()
            .map(|(name, value)| (*name, value.as_str()));
        let fields = plain.into_iter().chain(field).collect();
        reply(self.status, &fields, Body::whole(self.why + "\n"))
    }
}

impl From<io::Error> for Refusal {
    fn from(error: io::Error) -> Self {
        let status = match error.kind() {
            ErrorKind::NotFound | ErrorKind::NotADirectory | ErrorKind::InvalidFilename => {
                return Self::not_found();
            }
            ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem => StatusCode::FORBIDDEN,
            ErrorKind::StorageFull | ErrorKind::QuotaExceeded => StatusCode::INSUFFICIENT_STORAGE,
            _ => StatusCode::INTERNAL_SERVER_ERROR,
        };
        Self::new(status, format!("The server cannot use that file: {error}."))
    }
}

/// A request's body, refused as soon as it is known to pass a limit.
pub struct LimitedBody {
    body: Incoming,
    limit: u64,
    taken: u64,
}

impl LimitedBody {
    pub fn new(body: Incoming, limit: u64) -> Self {
        Self {
            body,
            limit,
            taken: 0,
        }
    }

    pub async fn chunk(&mut self) -> Result<Option<Bytes>, Refusal> {
        self.check(http_body::Body::size_hint(&self.body).lower())?;
        let stalled = |_| Refusal::new(StatusCode::REQUEST_TIMEOUT, "The body stopped coming.");
        let Some(frame) = tokio::time::timeout(BODY_TIMEOUT, self.body.frame())
            .await
            .map_err(stalled)?
        else {
            return Ok(None);
        };
        let frame = frame.map_err(|_| Refusal::bad_request("The body was cut short."))?;
        let data = frame.into_data().unwrap_or_default();
        self.taken += data.len() as u64;
        self.check(0).map(|()| Some(data))
    }

    fn check(&self, promised: u64) -> Result<(), Refusal> {
        if self.taken.saturating_add(promised) <= self.limit {
            return Ok(());
        }
        let why = format!("The body is larger than the limit of {} bytes.", self.limit);
        Err(Refusal::new(StatusCode::PAYLOAD_TOO_LARGE, why))
    }
}

/// Runs work that may wait for the disk.
pub async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, Refusal> + Send + 'static,
) -> Result<T, Refusal> {
    tokio::task::spawn_blocking(work)
        .await
        .map_err(io::Error::from)?
}
