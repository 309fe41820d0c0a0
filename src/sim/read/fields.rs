//! Makes a request out of named fields, for the logs that name theirs: JSON and W3C logs.
//!
//! Caddy and CloudFront fix their names. nginx has no JSON format of its own: people write one with
//! `log_format`, and mostly name each field after its variable.

use std::borrow::Cow;
use std::time::Duration;

use super::builder::Skip;
use super::exchange::{Exchange, request_line};
use super::values;

#[derive(Clone, Copy)]
enum Field {
    Method,
    /// A path with its query, or a whole URL.
    Target,
    RequestLine,
    /// A path that may lack its query.
    Path,
    Query,
    Host,
    Status,
    Size,
    Time,
    Date,
    Client,
    Seconds,
    Milliseconds,
    /// Seconds in Caddy's log, milliseconds in Envoy's.
    Duration,
    CacheResult,
}

/// The names of each [`Field`], best first, in lower case and without punctuation.
#[rustfmt::skip]
const NAMES: [&[&str]; 15] = [
    &["requestmethod", "method", "csmethod", "httpmethod", "verb"],
    &["requesturi", "url", "requesturl", "csuri"],
    &["request", "requestline"],
    &["uri", "csuristem", "path", "requestpath", "documenturi", "uripath"],
    &["args", "querystring", "csuriquery", "query", "requestquery", "uriquery"],
    &["xhostheader", "host", "httphost", "requesthost", "authority", "cshost", "vhost", "servername"],
    &["status", "scstatus", "responsecode", "statuscode", "responsestatus", "httpstatus"],
    // Sizes of the body alone come before those that include the header.
    &["bodybytessent", "sccontentlen", "size", "bytessent", "scbytes", "bytes", "responsesize", "bodybytes"],
    &["msec", "timestampms", "ts", "timeiso8601", "timestamp", "starttime", "timelocal", "time", "datetime"],
    &["date"],
    &["clientip", "remoteip", "remoteaddr", "cip", "client", "downstreamremoteaddress", "ip"],
    &["requesttime", "timetaken"],
    &["ms", "durationms"],
    &["duration"],
    &["result"],
];

/// Which field a name stands for, and how good a name for it that is.
#[derive(Clone, Copy)]
pub struct Meaning {
    field: usize,
    rank: usize,
}

impl Meaning {
    pub fn of(name: &str) -> Option<Self> {
        let mut plain = [0; 24];
        let mut len = 0;
        for byte in name.bytes().filter(u8::is_ascii_alphanumeric) {
            *plain.get_mut(len)? = byte.to_ascii_lowercase();
            len += 1;
        }
        NAMES.iter().enumerate().find_map(|(field, names)| {
            let rank = names.iter().position(|it| it.as_bytes() == &plain[..len])?;
            Some(Self { field, rank })
        })
    }
}

/// The best-named value of each field on one line.
#[derive(Default)]
pub struct Fields<'a> {
    values: [Option<(usize, Cow<'a, str>)>; NAMES.len()],
    /// Whether the line names a size, even one of `-`.
    sized: bool,
}

impl<'a> Fields<'a> {
    /// Takes a value, unless it is unset or the field has one under a better name.
    pub fn set(&mut self, meaning: Meaning, value: Cow<'a, str>) {
        self.sized |= meaning.field == Field::Size as usize;
        let known = &mut self.values[meaning.field];
        if !matches!(value.trim(), "" | "-" | "null")
            && known.as_ref().is_none_or(|(rank, _)| meaning.rank < *rank)
        {
            *known = Some((meaning.rank, value));
        }
    }

    /// Whether the line has a URL and a status, as a request does and a server's message does not.
    pub fn is_request(&self) -> bool {
        self.target().is_some() && self.get(Field::Status).is_some()
    }

    pub fn exchange(&self) -> Result<Exchange<'_>, Skip> {
        let (Some(target), Some(status)) = (self.target(), self.get(Field::Status)) else {
            return Err(Skip::Malformed);
        };
        let size = values::size(self.get(Field::Size).unwrap_or("-")).ok_or(Skip::BadSize)?;
        let method = self
            .get(Field::Method)
            .or(self.request_line().map(|it| it.0));
        Ok(Exchange {
            time: self.time(),
            client: self
                .get(Field::Client)
                .map(|it| values::without_port(it).into()),
            method: method.unwrap_or("GET").into(),
            url: self.url(target).into(),
            status: values::status(status).ok_or(Skip::Malformed)?,
            size: self.sized.then_some(size),
            elapsed: self.elapsed().unwrap_or_default(),
            bypassed: self.get(Field::CacheResult) == Some("bypass"),
        })
    }

    fn get(&self, field: Field) -> Option<&str> {
        let (_, value) = self.values[field as usize].as_ref()?;
        Some(value.trim())
    }

    fn request_line(&self) -> Option<(&str, &str)> {
        let line = self.get(Field::RequestLine)?;
        line.contains(' ').then(|| request_line(line))
    }

    /// nginx's `$uri` is the path after rewrites, so the other sources come first.
    fn target(&self) -> Option<&str> {
        self.get(Field::Target)
            .or(self.request_line().map(|it| it.1))
            .or(self.get(Field::Path))
            .or(self
                .get(Field::RequestLine)
                .filter(|it| it.starts_with('/')))
    }

    fn url(&self, target: &str) -> String {
        let host = self.get(Field::Host).filter(|_| target.starts_with('/'));
        let query = self.get(Field::Query).filter(|_| !target.contains('?'));
        let mark = if query.is_some() { "?" } else { "" };
        [host.unwrap_or(""), target, mark, query.unwrap_or("")].concat()
    }

    fn time(&self) -> Option<crate::clock::Timestamp> {
        let (date, time) = (self.get(Field::Date), self.get(Field::Time));
        values::log_time(time.or(date)?).or_else(|| values::time(&format!("{} {}", date?, time?)))
    }

    fn elapsed(&self) -> Option<Duration> {
        let in_unit = |field, unit| values::duration(self.get(field)?, unit);
        // Envoy's logs are the ones that name the response code so.
        let from_envoy = matches!(self.values[Field::Status as usize], Some((rank, _)) if NAMES[Field::Status as usize][rank] == "responsecode");
        let unit = if from_envoy {
            values::MILLISECOND
        } else {
            values::SECOND
        };
        in_unit(Field::Seconds, values::SECOND)
            .or_else(|| in_unit(Field::Milliseconds, values::MILLISECOND))
            .or_else(|| in_unit(Field::Duration, unit))
    }
}
