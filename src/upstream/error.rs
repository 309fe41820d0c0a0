//! Why a backend gave no answer, as a status, an RFC 9209 error type and a sentence.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io};

use http::StatusCode;
use humantime::format_duration;

use super::options::{MAX_FIELDS, MAX_HEAD_BYTES};
use super::socket::is_loss;
use super::tls_failure::TlsFailure;
use crate::access::Refused;

#[derive(Debug, thiserror::Error)]
pub enum SetupError {
    #[error("upstream.parent must look like http://[user:password@]host:port")]
    Parent,
    #[error("tls.extra_roots: {}: {reason}", path.display())]
    Root { path: PathBuf, reason: String },
    #[error("cannot register the upstream metrics: {0}")]
    Metrics(#[from] prometheus::Error),
}

#[derive(Clone, Debug)]
pub struct Error(Arc<(Box<str>, Kind)>);

#[derive(Debug)]
pub(super) enum Kind {
    Offline,
    Own(SocketAddr),
    LocalOnly(IpAddr),
    Busy(usize),
    Dns(String),
    DnsTimeout,
    TooManyLookups,
    Connect(io::Error),
    /// This machine ran out of descriptors or ports, which says nothing about the backend.
    Exhausted(io::Error),
    ConnectTimeout(Duration),
    ParentUnreachable(String),
    ParentRefused(StatusCode),
    Tls(TlsFailure),
    HandshakeClosed(String),
    Closed(String),
    /// Closed in a way that TLS or the message's framing does not allow.
    UnexpectedEof(String),
    /// The backend can no longer be reached over this connection, which it never closed.
    Lost(String),
    ResponseTimeout(Duration),
    HeadTooLarge,
    Protocol(String),
    TransferCoding,
    BodyCut(String),
    BodyTimeout(Duration),
    /// The client's request, not the backend, is at fault.
    Request(String),
}

/// How one attempt at a request failed.
pub(super) enum Failure {
    /// The backend did not act on the request, so any request may be sent again.
    Unprocessed(Kind),
    /// As `Unprocessed`, but it must go over HTTP/1.1.
    Http1Required,
    /// The connection ended without a byte of an answer.
    Dead(Kind),
    Other(Kind),
}

impl Failure {
    /// For an error that came when the backend had sent no part of a response.
    pub fn before_any_answer(kind: Kind) -> Self {
        match kind {
            Kind::Closed(_) | Kind::UnexpectedEof(_) | Kind::Lost(_) => Self::Dead(kind),
            _ => Self::Other(kind),
        }
    }
}

impl From<Kind> for Failure {
    fn from(kind: Kind) -> Self {
        Self::Other(kind)
    }
}

impl Error {
    pub(super) fn new(authority: &str, kind: Kind) -> Self {
        Self(Arc::new((authority.into(), kind)))
    }

    pub fn status(&self) -> StatusCode {
        self.0.1.class().0
    }

    /// The error type of RFC 9209.
    pub fn proxy_status(&self) -> &'static str {
        self.0.1.class().1
    }

    /// Whether the link is at fault, so that a stale response may stand in.
    pub fn is_unreachable(&self) -> bool {
        use Kind::*;
        match self.0.1 {
            Offline | Busy(_) | Dns(_) | DnsTimeout | TooManyLookups | HandshakeClosed(_)
            | Connect(_) | Exhausted(_) | ConnectTimeout(_) | ParentUnreachable(_) | Closed(_)
            | UnexpectedEof(_) | Lost(_) | ResponseTimeout(_) | BodyCut(_) | BodyTimeout(_) => true,
            ParentRefused(status) => status.is_server_error(),
            Own(_) | LocalOnly(_) | Tls(_) | HeadTooLarge | Protocol(_) | TransferCoding
            | Request(_) => false,
        }
    }

    /// Whether the backend may have received the request, and so may have acted on it.
    pub fn may_have_arrived(&self) -> bool {
        use Kind::*;
        match self.0.1 {
            Closed(_) | UnexpectedEof(_) | Lost(_) | ResponseTimeout(_) | HeadTooLarge
            | Protocol(_) | TransferCoding | BodyCut(_) | BodyTimeout(_) => true,
            Offline | Own(_) | LocalOnly(_) | Busy(_) | Dns(_) | DnsTimeout | TooManyLookups
            | HandshakeClosed(_) | Connect(_) | Exhausted(_) | ConnectTimeout(_)
            | ParentUnreachable(_) | ParentRefused(_) | Tls(_) | Request(_) => false,
        }
    }

    /// The listener of the proxy's own that the request was for.
    pub fn is_own_address(&self) -> Option<SocketAddr> {
        match self.0.1 {
            Kind::Own(listener) => Some(listener),
            _ => None,
        }
    }
}

impl Kind {
    fn class(&self) -> (StatusCode, &'static str) {
        const BAD: StatusCode = StatusCode::BAD_GATEWAY;
        const LATE: StatusCode = StatusCode::GATEWAY_TIMEOUT;
        const BUSY: StatusCode = StatusCode::SERVICE_UNAVAILABLE;
        match self {
            Self::Offline => (LATE, "destination_unavailable"),
            Self::Own(_) => (StatusCode::FORBIDDEN, "proxy_loop_detected"),
            Self::LocalOnly(_) => (StatusCode::FORBIDDEN, "destination_ip_prohibited"),
            Self::Busy(_) => (BUSY, "connection_limit_reached"),
            Self::Exhausted(_) | Self::TooManyLookups => (BUSY, "proxy_internal_error"),
            Self::Dns(_) => (BAD, "dns_error"),
            Self::DnsTimeout => (LATE, "dns_timeout"),
            Self::Connect(cause) => match cause.kind() {
                io::ErrorKind::ConnectionRefused => (BAD, "connection_refused"),
                io::ErrorKind::TimedOut => (LATE, "connection_timeout"),
                _ => (BAD, "destination_ip_unroutable"),
            },
            Self::ConnectTimeout(_) => (LATE, "connection_timeout"),
            Self::ParentUnreachable(_) | Self::ParentRefused(_) => (BAD, "destination_unavailable"),
            Self::Tls(failure) => (BAD, failure.proxy_status()),
            Self::HandshakeClosed(_) | Self::Closed(_) | Self::UnexpectedEof(_) | Self::Lost(_) => {
                (BAD, "connection_terminated")
            }
            Self::ResponseTimeout(_) => (LATE, "http_response_timeout"),
            Self::HeadTooLarge => (BAD, "http_response_header_section_size"),
            Self::Protocol(_) => (BAD, "http_protocol_error"),
            Self::TransferCoding => (BAD, "http_response_transfer_coding"),
            Self::BodyCut(_) => (BAD, "http_response_incomplete"),
            Self::BodyTimeout(_) => (LATE, "connection_read_timeout"),
            Self::Request(_) => (StatusCode::BAD_REQUEST, "http_request_error"),
        }
    }

    /// Sorts an error of a connection that was open.
    pub fn of_io(error: &io::Error) -> Self {
        let tls = error
            .get_ref()
            .and_then(|it| it.downcast_ref::<rustls::Error>());
        match (tls, error.kind()) {
            (Some(tls), _) => Self::Tls(tls.clone().into()),
            _ if is_loss(error) => Self::Lost(error.to_string()),
            (_, io::ErrorKind::UnexpectedEof) => Self::ended_early(),
            _ => Self::Closed(error.to_string()),
        }
    }

    pub fn ended_early() -> Self {
        Self::UnexpectedEof("the connection ended early".into())
    }

    /// For a request whose body failed. The innermost message is the one that says what happened.
    pub fn of_upload(error: &dyn std::error::Error) -> Self {
        let root = std::iter::successors(error.source(), |&cause| cause.source()).last();
        Self::Request(root.map_or_else(|| error.to_string(), ToString::to_string))
    }
}

impl From<Refused> for Kind {
    fn from(refused: Refused) -> Self {
        match refused {
            Refused::Own(listener) => Self::Own(listener),
            Refused::LocalOnly(address) => Self::LocalOnly(address),
        }
    }
}

/// The rest of a sentence that starts with the backend's name.
impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Offline => f.write_str(
                "was not asked, because the proxy is offline. `pannier offline off` reconnects it.",
            ),
            Self::Own(_) => f.write_str("is this proxy, which does not send requests to itself."),
            Self::LocalOnly(address) => write!(
                f,
                "leads to {address}, which only clients on the proxy's own machine may reach."
            ),
            Self::Busy(limit) => write!(
                f,
                "already has {limit} requests under way. Try again, or raise upstream.max_connections."
            ),
            Self::Dns(cause) => write!(
                f,
                "could not be looked up ({cause}). Check the name and the network."
            ),
            Self::DnsTimeout => f.write_str("could not be looked up: the name server did not answer in time. Check the network."),
            Self::TooManyLookups => f.write_str("was not looked up, because too many other names await the name server. Check the network."),
            Self::Connect(cause) => write!(
                f,
                "could not be reached: {cause}. Check that the backend is running."
            ),
            Self::Exhausted(cause) => write!(
                f,
                "was not dialled: {cause}. Raise the proxy's limit on open files."
            ),
            Self::ConnectTimeout(limit) => write!(
                f,
                "did not accept a connection within {} (upstream.connect_timeout).",
                format_duration(*limit)
            ),
            Self::ParentUnreachable(cause) => write!(
                f,
                "is behind the parent proxy, which failed ({cause}). Check upstream.parent."
            ),
            Self::ParentRefused(status) => write!(
                f,
                "is behind the parent proxy, which answered {status}. Check upstream.parent."
            ),
            Self::Tls(failure) => failure.fmt(f),
            Self::HandshakeClosed(cause) => write!(
                f,
                "closed the connection during the TLS handshake ({cause}). Check that the port speaks HTTPS, with TLS 1.3 or an ECDHE cipher that uses AES-GCM or ChaCha20."
            ),
            Self::Closed(cause) | Self::UnexpectedEof(cause) => write!(f, "closed the connection without an answer ({cause})."),
            Self::Lost(cause) => write!(f, "could no longer be reached after the request was sent ({cause}). Check the network."),
            Self::ResponseTimeout(limit) => write!(
                f,
                "did not answer within {} (upstream.timeout).",
                format_duration(*limit)
            ),
            Self::HeadTooLarge => write!(
                f,
                "sent a response head over the limit of {} KiB or {MAX_FIELDS} fields.",
                MAX_HEAD_BYTES / 1024
            ),
            Self::Protocol(cause) => write!(f, "did not answer in valid HTTP ({cause})."),
            Self::TransferCoding => {
                f.write_str("compressed its response with Transfer-Encoding, unasked.")
            }
            Self::BodyCut(cause) => write!(f, "broke off its response ({cause})."),
            Self::BodyTimeout(limit) => write!(
                f,
                "stalled for {} within its response (upstream.timeout).",
                format_duration(*limit)
            ),
            Self::Request(cause) => write!(f, "was not sent the whole request: {cause}."),
        }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.0.0, self.0.1)
    }
}

impl std::error::Error for Error {}
