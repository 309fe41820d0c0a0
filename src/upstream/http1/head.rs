//! A response's head: its end-to-end fields, and what the others say of its body and its connection.

use std::mem::MaybeUninit;
use std::time::Duration;

use http::{HeaderValue, StatusCode};
use httparse::{Header, ParserConfig, Status};

use super::mend::mend;
use crate::message::{Fields, FieldsMut, is_hop_by_hop, list};
use crate::upstream::error::Kind;
use crate::upstream::options::{MAX_FIELDS, MAX_HEAD_BYTES};

pub struct Head {
    pub status: StatusCode,
    /// The end-to-end fields and the reason phrase, as the backend spelt them.
    pub fields: Fields,
    pub upgrade: Option<HeaderValue>,
    pub(super) length: Length,
    /// The connection can take another request after this response.
    pub(super) persists: bool,
    /// For how long the backend says that it keeps an idle connection, in `Keep-Alive: timeout=5`.
    pub(super) idle_timeout: Option<Duration>,
}

/// Where a body ends (RFC 9112 §6.3).
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Length {
    Exact(u64),
    Chunked,
    UntilClose,
}

/// The length of the lines at the start of `bytes`, up to and with the first empty one that follows
/// another. An earlier call has searched the first `searched` bytes.
pub(super) fn end_of_lines(bytes: &[u8], searched: usize) -> Result<Option<usize>, Kind> {
    let within = &bytes[..bytes.len().min(MAX_HEAD_BYTES)];
    let leading = within.iter().take_while(|it| matches!(it, b'\r' | b'\n'));
    let from = leading.count().max(searched.saturating_sub(2));
    let end = memchr::memchr_iter(b'\n', &within[from..]).find_map(|at| {
        let next = from + at + 1;
        match within[next..] {
            [b'\n', ..] => Some(next + 1),
            [b'\r', b'\n', ..] => Some(next + 2),
            _ => None,
        }
    });
    match end {
        None if within.len() == MAX_HEAD_BYTES => Err(Kind::HeadTooLarge),
        end => Ok(end),
    }
}

/// Fails if no head starts with `bytes`, as when the backend speaks another protocol.
pub(super) fn check_start(bytes: &[u8]) -> Result<(), Kind> {
    let start = &bytes[..bytes.len().min("\r\nHTTP/1.1".len())];
    let parsed = httparse::Response::new(&mut []).parse(start);
    parsed.map(drop).map_err(malformed)
}

pub(super) fn malformed(error: httparse::Error) -> Kind {
    match error {
        httparse::Error::TooManyHeaders => Kind::HeadTooLarge,
        other => Kind::Protocol(other.to_string()),
    }
}

impl Head {
    /// Reads one whole head. The answer to a HEAD has no body, whatever its fields say.
    pub(super) fn parse(bytes: &[u8], answers_head: bool) -> Result<Self, Kind> {
        Self::parse_strictly(bytes, answers_head)
            .or_else(|_| Self::parse_strictly(&mend(bytes)?, answers_head))
    }

    fn parse_strictly(bytes: &[u8], answers_head: bool) -> Result<Self, Kind> {
        let mut lines = [const { MaybeUninit::uninit() }; MAX_FIELDS];
        let mut head = httparse::Response::new(&mut []);
        let parsed = ParserConfig::default()
            .parse_response_with_uninit_headers(&mut head, bytes, &mut lines);
        let (Status::Complete(_), Some(Ok(status))) = (
            parsed.map_err(malformed)?,
            head.code.map(StatusCode::from_u16),
        ) else {
            return Err(malformed(httparse::Error::Status));
        };
        let (mut hop, mut fields) = (Hop::default(), FieldsMut::with_capacity(bytes.len()));
        for line in &*head.headers {
            match line.name.as_bytes() {
                name if is(name, "content-length") => hop.add_lengths(line),
                name if is_hop_by_hop(name) => hop.add(name, line.value)?,
                _ => fields.add_parsed(line),
            }
        }
        let is_http10 = head.version == Some(0);
        let has_no_body = answers_head || matches!(status.as_u16(), 100..200 | 204 | 304);
        let length = match has_no_body {
            true => Length::Exact(0),
            false => hop.length(is_http10)?,
        };
        // With either of these, the backend may be sending more bytes than belong to the response.
        // They would be taken for the next one.
        let is_in_doubt = match hop.stated {
            Stated::Absent | Stated::Length(0) if status == StatusCode::NO_CONTENT => hop.is_coded,
            Stated::Absent => false,
            _ => hop.is_coded || status == StatusCode::NO_CONTENT,
        };
        hop.complete(&mut fields);
        if let Some(phrase) = head
            .reason
            .filter(|&it| Some(it) != status.canonical_reason())
        {
            fields.set_reason(status, phrase.as_bytes());
        }
        Ok(Self {
            status,
            fields: fields.freeze(),
            upgrade: (hop.upgrade).and_then(|it| HeaderValue::from_bytes(it).ok()),
            length,
            persists: !hop.closes
                && (hop.keeps_alive || !is_http10)
                && length != Length::UntilClose
                && !is_in_doubt,
            idle_timeout: hop.idle_timeout,
        })
    }
}

/// What the fields say about this hop alone.
#[derive(Default)]
struct Hop<'a> {
    stated: Stated,
    /// How the first Content-Length is spelt.
    length_name: &'a str,
    /// It has a Transfer-Encoding.
    is_coded: bool,
    /// Its last transfer coding is `chunked`.
    is_chunked: bool,
    closes: bool,
    keeps_alive: bool,
    idle_timeout: Option<Duration>,
    upgrade: Option<&'a [u8]>,
    /// The fields that Connection marks as hop-by-hop.
    named: Vec<&'a [u8]>,
}

/// What all Content-Length fields say together.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Stated {
    #[default]
    Absent,
    Length(u64),
    /// One is no number, or two differ.
    Invalid,
}

fn is(name: &[u8], lower_case: &str) -> bool {
    name.eq_ignore_ascii_case(lower_case.as_bytes())
}

impl<'a> Hop<'a> {
    fn add(&mut self, name: &[u8], value: &'a [u8]) -> Result<(), Kind> {
        match name {
            _ if is(name, "transfer-encoding") => self.add_codings(value)?,
            _ if is(name, "connection") => self.add_options(value),
            _ if is(name, "keep-alive") => {
                self.idle_timeout = self.idle_timeout.or_else(|| list(value).find_map(timeout));
            }
            _ if is(name, "upgrade") => self.upgrade = self.upgrade.or(Some(value)),
            _ => {}
        }
        Ok(())
    }

    fn add_lengths(&mut self, &Header { name, value }: &Header<'a>) {
        if self.stated == Stated::Absent {
            self.length_name = name;
        }
        for digits in value.split(|&byte| byte == b',') {
            self.stated = match (self.stated, decimal(digits.trim_ascii())) {
                (Stated::Absent, Some(length)) => Stated::Length(length),
                (Stated::Length(known), Some(length)) if known == length => continue,
                _ => Stated::Invalid,
            };
        }
    }

    fn add_codings(&mut self, value: &[u8]) -> Result<(), Kind> {
        self.is_coded = true;
        for coding in list(value) {
            if (["gzip", "x-gzip", "deflate", "compress"].iter()).any(|it| is(coding, it)) {
                return Err(Kind::TransferCoding);
            }
            self.is_chunked = is(coding, "chunked");
        }
        Ok(())
    }

    fn add_options(&mut self, value: &'a [u8]) {
        for option in value.split(|&byte| byte == b',').map(<[u8]>::trim_ascii) {
            match option {
                _ if is(option, "keep-alive") => self.keeps_alive = true,
                _ if is(option, "close") => self.closes = true,
                name => self.named.push(name),
            }
        }
    }

    fn length(&self, is_http10: bool) -> Result<Length, Kind> {
        let refused = |why: &str| Err(Kind::Protocol(why.into()));
        match self.stated {
            _ if self.is_coded && is_http10 => refused("Transfer-Encoding in HTTP/1.0"),
            _ if self.is_chunked => Ok(Length::Chunked),
            _ if self.is_coded => Ok(Length::UntilClose),
            Stated::Absent => Ok(Length::UntilClose),
            Stated::Length(length) => Ok(Length::Exact(length)),
            Stated::Invalid => refused("Content-Length is not one number"),
        }
    }

    /// Takes out the fields that Connection names, and adds one Content-Length unless a transfer
    /// coding contradicts it. That comes last, where it is cheapest to remove.
    fn complete(&self, fields: &mut FieldsMut) {
        if !self.named.is_empty() {
            let is_named = |name: &[u8]| self.named.iter().any(|it| name.eq_ignore_ascii_case(it));
            *fields = fields.freeze().filter(|name| !is_named(name));
        }
        if let (Stated::Length(length), false) = (self.stated, self.is_coded) {
            fields.add(self.length_name, itoa::Buffer::new().format(length));
        }
    }
}

fn decimal(digits: &[u8]) -> Option<u64> {
    digits.first().filter(|it| it.is_ascii_digit())?;
    str::from_utf8(digits).ok()?.parse().ok()
}

/// The time in a member of Keep-Alive, if that is `timeout`.
fn timeout(member: &[u8]) -> Option<Duration> {
    let (name, value) = str::from_utf8(member).ok()?.split_once('=')?;
    let seconds = value.trim_matches([' ', '"']).parse().ok()?;
    is(name.trim_end().as_bytes(), "timeout").then(|| Duration::from_secs(seconds))
}
