//! From a reply to a staged head, and the response that hyper is to frame.

use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use http::{HeaderValue, Response, StatusCode, Version, header};
use http_body::{Body as _, Frame, SizeHint};

use super::heads::{Ending, Exchange};
use crate::batching::Stage;
use crate::cache::Reply;
use crate::message::{Body, BoxError};
use crate::proxy::field_lines::write_fields;

/// Answers a request of this `version`. hyper is shown only the fields that decide the framing.
pub(in crate::proxy) fn respond(
    exchange: Exchange,
    mut reply: Reply,
    version: Version,
) -> Response<ResponseBody> {
    let (mut head, ()) = Response::new(()).into_parts();
    head.status = reply.status;
    let has_length = reply.body.size_hint().exact().is_some();
    if !has_length {
        // hyper sends only the trailers that it has seen announced.
        let announced = reply.fields.all("trailer");
        let announced = announced.filter_map(|names| HeaderValue::from_bytes(names).ok());
        head.headers
            .extend(announced.map(|names| (header::TRAILER, names)));
        reply.fields.remove("trailer");
    }
    let ending = match reply.status {
        StatusCode::SWITCHING_PROTOCOLS => Ending::Switch,
        _ if version == Version::HTTP_10 && !has_length => Ending::Close,
        _ => Ending::Framed,
    };
    if exchange.is_last() && ending != Ending::Switch {
        let close = HeaderValue::from_static("close");
        head.headers.insert(header::CONNECTION, close);
    }
    // A stream could fail during the wait, and hyper would then drop its head unsent.
    let yields = matches!(reply.body, Body::Whole(_)) && Stage::Write.should_yield();
    let standard = || Some(reply.status.canonical_reason()?.as_bytes());
    let reason = reply.fields.reason(reply.status).or_else(standard);
    let status_line = (reply.status, reason.unwrap_or_default());
    exchange.stage(status_line, ending, yields, |out| {
        write_fields(&reply, out);
    });
    Response::from_parts(head, ResponseBody::new(reply.body, exchange))
}

/// Accepts a CONNECT with a bare status line, which is all that the Android emulator takes.
pub(in crate::proxy) fn accept_tunnel(exchange: Exchange) -> Response<ResponseBody> {
    exchange.stage((StatusCode::OK, b"OK"), Ending::Switch, false, |_| ());
    Response::new(ResponseBody::new(Body::empty(), exchange))
}

/// A body that ends its exchange when hyper drops it.
pub(in crate::proxy) struct ResponseBody {
    body: Body,
    _exchange: Exchange,
}

impl ResponseBody {
    fn new(body: Body, _exchange: Exchange) -> Self {
        Self { body, _exchange }
    }
}

impl http_body::Body for ResponseBody {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        Pin::new(&mut self.body).poll_frame(cx)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
