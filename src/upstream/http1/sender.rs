//! Writes one request: its head, and its body as that comes.

use std::io::{self, Write};
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};

use bytes::{Buf, BufMut, Bytes, BytesMut};
use http::header::{self, HeaderMap, HeaderName};
use http::request::Parts;
use http_body::Body as _;
use tokio::io::{AsyncWrite, AsyncWriteExt};

use crate::message::{Body, Spelling, Url, is_hop_by_hop, list};
use crate::upstream::error::Kind;
use crate::upstream::network::Stream;
use crate::upstream::parent::Hop;
use crate::upstream::request::Prepared;

/// Pieces of a body are copied together up to this many bytes, so that they share a packet.
const COALESCED: usize = 4 << 10;
/// Fields that a backend must have before the body, and so never gets as trailers (RFC 9110 §6.5.1).
const NO_TRAILERS: [HeaderName; 10] = [
    header::AUTHORIZATION,
    header::CACHE_CONTROL,
    header::CONTENT_ENCODING,
    header::CONTENT_LENGTH,
    header::CONTENT_RANGE,
    header::CONTENT_TYPE,
    header::COOKIE,
    header::HOST,
    header::MAX_FORWARDS,
    header::TRAILER,
];

/// The bytes to write are `copied`, then `data`, then `after_data`.
#[derive(Default)]
pub(super) struct Sender {
    copied: BytesMut,
    data: Bytes,
    after_data: &'static [u8],
    /// What is left of the body.
    rest: Option<(Body, Framing)>,
    is_busy: bool,
}

enum Framing {
    /// This many more bytes have been promised.
    Length(u64),
    /// With the trailers that have been announced.
    Chunked(Vec<HeaderName>),
}

impl Sender {
    pub fn start(&mut self, request: &Prepared, url: &Url, parent: Option<&Hop>) {
        let (head, body) = (request.head(), request.body());
        let framing = (!body.is_end_stream()).then(|| framing_of(&body, &head.headers));
        write_head(head, framing.as_ref(), url, parent, &mut self.copied);
        let framing = framing.filter(|it| !matches!(it, Framing::Length(0)));
        self.rest = framing.map(|framing| (body, framing));
        self.is_busy = true;
    }

    /// Whether some of the request has yet to be written.
    pub fn is_busy(&self) -> bool {
        self.is_busy
    }

    /// Writes what it can. `cx` is woken when it can write more.
    pub fn advance(&mut self, stream: &mut Stream, cx: &mut Context<'_>) -> Result<(), Kind> {
        if self.is_busy && self.poll_send(stream, cx)?.is_ready() {
            self.is_busy = false;
        }
        Ok(())
    }

    fn poll_send(&mut self, stream: &mut Stream, cx: &mut Context<'_>) -> Poll<Result<(), Kind>> {
        let failed = |error: io::Error| Kind::of_io(&error);
        loop {
            self.gather(cx)?;
            let mut unsent = (&mut self.copied)
                .chain(&mut self.data)
                .chain(&mut self.after_data);
            if !unsent.has_remaining() {
                ready!(Pin::new(stream).poll_flush(cx)).map_err(failed)?;
                return match self.rest {
                    Some(_) => Poll::Pending,
                    None => Poll::Ready(Ok(())),
                };
            }
            if ready!(pin!(stream.write_buf(&mut unsent)).poll(cx)).map_err(failed)? == 0 {
                return Poll::Ready(Err(failed(io::ErrorKind::WriteZero.into())));
            }
        }
    }

    /// Takes what the body has ready, until there is enough for a write.
    fn gather(&mut self, cx: &mut Context<'_>) -> Result<(), Kind> {
        while let Some((body, framing)) = &mut self.rest
            && (self.data.is_empty() && self.after_data.is_empty())
            && self.copied.len() < COALESCED
        {
            let Poll::Ready(frame) = Pin::new(body).poll_frame(cx) else {
                break;
            };
            let frame = frame.transpose().map_err(|it| Kind::of_upload(&*it))?;
            match (frame.map(|it| it.into_data()), framing) {
                (Some(Ok(data)), _) if data.is_empty() => {}
                (Some(Ok(data)), Framing::Length(left)) => {
                    *left = left.checked_sub(data.len() as u64).ok_or_else(misstated)?;
                    if *left == 0 {
                        self.rest = None;
                    }
                    self.queue(data, b"");
                }
                (Some(Ok(data)), Framing::Chunked(_)) => {
                    // Writing to memory cannot fail.
                    let _ = write!((&mut self.copied).writer(), "{:X}\r\n", data.len());
                    self.queue(data, b"\r\n");
                }
                (_, Framing::Length(_)) => return Err(misstated()),
                (last, Framing::Chunked(announced)) => {
                    let trailers = last.and_then(|it| it.err()?.into_trailers().ok());
                    write_last_chunk(&trailers.unwrap_or_default(), announced, &mut self.copied);
                    self.rest = None;
                }
            }
        }
        Ok(())
    }

    fn queue(&mut self, data: Bytes, after_data: &'static [u8]) {
        if data.len() < COALESCED {
            self.copied.extend_from_slice(&data);
            self.copied.extend_from_slice(after_data);
        } else {
            (self.data, self.after_data) = (data, after_data);
        }
    }
}

fn misstated() -> Kind {
    Kind::Request("its body is not of the stated length".into())
}

fn framing_of(body: &Body, headers: &HeaderMap) -> Framing {
    let stated = || {
        headers
            .get(header::CONTENT_LENGTH)?
            .to_str()
            .ok()?
            .parse()
            .ok()
    };
    if let Some(length) = body.size_hint().exact().or_else(stated) {
        return Framing::Length(length);
    }
    let announced = (headers.get_all(header::TRAILER).iter())
        .flat_map(|line| list(line.as_bytes()))
        .filter_map(|name| HeaderName::from_bytes(name).ok())
        .filter(|name| !NO_TRAILERS.contains(name) && !is_hop_by_hop(name.as_ref()));
    Framing::Chunked(announced.collect())
}

/// Host and the fields about this hop are written here, whatever `head` has of them.
fn write_head(
    head: &Parts,
    framing: Option<&Framing>,
    url: &Url,
    parent: Option<&Hop>,
    out: &mut BytesMut,
) {
    let origin = parent.map_or("", |_| url.origin());
    let target = head.uri.path_and_query().map_or("/", |it| it.as_str());
    for part in [head.method.as_str(), " ", origin, target, " HTTP/1.1\r\n"] {
        out.extend_from_slice(part.as_bytes());
    }
    let mut lines = Lines(out, head.extensions.get());
    lines.add(&header::HOST, url.authority().as_bytes());
    let (mut has_cookie, mut has_upgrade, mut has_te) = (false, false, false);
    for (name, value) in &head.headers {
        match *name {
            header::HOST | header::CONNECTION | header::TRANSFER_ENCODING => continue,
            header::CONTENT_LENGTH if framing.is_some() => continue,
            // HTTP/2 may split Cookie into crumbs; HTTP/1.1 allows one line (RFC 9113 §8.2.3).
            header::COOKIE if std::mem::replace(&mut has_cookie, true) => {
                lines.add_crumb(value.as_bytes());
                continue;
            }
            header::UPGRADE => has_upgrade = true,
            header::TE => has_te = true,
            _ => {}
        }
        lines.add(name, value.as_bytes());
    }
    match (has_upgrade, has_te) {
        (true, true) => lines.add(&header::CONNECTION, b"Upgrade, TE"),
        (true, false) => lines.add(&header::CONNECTION, b"Upgrade"),
        (false, true) => lines.add(&header::CONNECTION, b"TE"),
        (false, false) => {}
    }
    match framing {
        Some(&Framing::Length(length)) => {
            let mut digits = itoa::Buffer::new();
            lines.add(&header::CONTENT_LENGTH, digits.format(length).as_bytes());
        }
        Some(Framing::Chunked(_)) => lines.add(&header::TRANSFER_ENCODING, b"chunked"),
        None => {}
    }
    if let Some(credentials) = parent.and_then(|it| it.credentials.as_ref()) {
        lines.add(&header::PROXY_AUTHORIZATION, credentials.as_bytes());
    }
    out.extend_from_slice(b"\r\n");
}

fn write_last_chunk(trailers: &HeaderMap, announced: &[HeaderName], out: &mut BytesMut) {
    out.extend_from_slice(b"0\r\n");
    for (name, value) in trailers.iter().filter(|(name, _)| announced.contains(name)) {
        Lines(out, None).add(name, value.as_bytes());
    }
    out.extend_from_slice(b"\r\n");
}

/// Appends field lines, with their names as the client spelt them.
struct Lines<'a>(&'a mut BytesMut, Option<&'a Spelling>);

impl Lines<'_> {
    fn add(&mut self, name: &HeaderName, value: &[u8]) {
        let Self(out, spelling) = self;
        let start = out.len();
        out.extend_from_slice(name.as_ref());
        Spelling::apply(*spelling, &mut out[start..]);
        out.extend_from_slice(b": ");
        out.extend_from_slice(value);
        out.extend_from_slice(b"\r\n");
    }

    /// Adds to the last line, which is a Cookie.
    fn add_crumb(&mut self, crumb: &[u8]) {
        self.0.truncate(self.0.len() - 2);
        for part in [b"; ", crumb, b"\r\n"] {
            self.0.extend_from_slice(part);
        }
    }
}
