//! The latest requests with their fields, for the dashboard.
//!
//! They are kept in a ring whose buffers are reused, so keeping a hit allocates nothing. Fields are
//! copied, since holding the originals would keep a connection's or an entry's buffer alive. The
//! copies hold credentials: they stay in memory, and whoever shows them must mask them.
//!
//! Two things are kept only while somebody watches the list: a body that the store lacks, and a
//! hit's request fields, since copying a browser's dozen makes a hit 3% dearer.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use http::{StatusCode, header};
use parking_lot::Mutex;
use serde::{Serialize, Serializer};

use super::access_log::Record;
use super::field_lines::write_fields;
use crate::access::Reach;
use crate::cache::{CacheStatus, Outcome, Query, Reply};
use crate::clock::{Clock, Now, Timestamp};
use crate::message::{Body, Fields};

const MAX_REQUESTS: usize = 500;
const MAX_METHOD_BYTES: usize = 32;
const MAX_URL_BYTES: usize = 4 << 10;
/// In each direction.
const MAX_FIELD_BYTES: usize = 8 << 10;
const MAX_BODY_BYTES: usize = 32 << 10;
/// The list counts as watched for this long after it was last read. A dashboard in a hidden tab
/// does not read it, and its user is then trying the app in another.
const WATCH: Duration = Duration::from_secs(600);

/// A request's row in the list.
#[derive(Clone, Debug, Serialize)]
pub struct Recent {
    /// Counts from 1 at each start.
    pub id: u64,
    pub time: Timestamp,
    pub client: IpAddr,
    pub method: String,
    pub url: String,
    pub status: u16,
    pub result: Outcome,
    pub reason: Option<&'static str>,
    pub bytes: u64,
    #[serde(rename = "ms", serialize_with = "as_milliseconds")]
    pub elapsed: Duration,
    /// For a tunnel: the name in its TLS hello, or else the host that it was opened to.
    pub server_name: Option<String>,
}

fn as_milliseconds<S: Serializer>(time: &Duration, out: S) -> Result<S::Ok, S::Error> {
    out.serialize_f64(time.as_secs_f64() * 1000.0)
}

/// What there is to keep of a request beside its line in the log.
#[derive(Default)]
pub(super) struct Seen<'a> {
    pub query: Option<&'a Query>,
    pub response: Option<ResponseHead<'a>>,
    pub body: Option<BodyStart>,
    pub server_name: Option<&'a str>,
}

/// A [`Reply`] less its body.
pub(super) struct ResponseHead<'a> {
    pub fields: &'a Fields,
    pub age: Option<u32>,
    pub cache: &'a CacheStatus,
}

/// The first bytes of a body, as they were sent.
#[derive(Clone, Default)]
pub(super) struct BodyStart(Vec<u8>);

impl BodyStart {
    pub fn extend(&mut self, data: &[u8]) {
        let room = MAX_BODY_BYTES - self.0.len();
        self.0.extend_from_slice(&data[..data.len().min(room)]);
    }
}

/// All that is kept of one request.
#[derive(Clone)]
pub struct Captured {
    pub row: Recent,
    /// `None` for a tunnel.
    pub cache: Option<CacheStatus>,
    /// `None` for a tunnel, and for a request that was refused before the cache saw it.
    pub reach: Option<Reach>,
    pub url_is_cut: bool,
    /// Some fields, of the request or of the response, were left out for their size.
    pub fields_are_cut: bool,
    /// It is a hit that nobody watched, so of its request's fields only User-Agent was kept.
    pub is_brief: bool,
    age: Option<u32>,
    request_lines: Vec<u8>,
    response_lines: Vec<u8>,
    body: Option<BodyStart>,
}

impl Captured {
    fn empty() -> Self {
        Self {
            row: Recent {
                id: 0,
                time: Timestamp::from_secs(0),
                client: Ipv4Addr::UNSPECIFIED.into(),
                method: String::new(),
                url: String::new(),
                status: 0,
                result: Outcome::Error,
                reason: None,
                bytes: 0,
                elapsed: Duration::ZERO,
                server_name: None,
            },
            cache: None,
            reach: None,
            url_is_cut: false,
            fields_are_cut: false,
            is_brief: false,
            age: None,
            request_lines: Vec::new(),
            response_lines: Vec::new(),
            body: None,
        }
    }

    fn overwrite(&mut self, record: &Record<'_>, seen: Seen<'_>, is_watched: bool) {
        let row = &mut self.row;
        set_text(&mut row.method, record.method.as_str(), MAX_METHOD_BYTES);
        set_text(&mut row.url, record.target, MAX_URL_BYTES);
        row.client = record.client;
        (row.status, row.result) = (record.status.as_u16(), record.outcome);
        (row.reason, row.bytes, row.elapsed) = (record.reason, record.bytes, record.elapsed);
        row.server_name = seen.server_name.map(str::to_owned);
        self.url_is_cut = record.target.len() > MAX_URL_BYTES;
        self.reach = seen.query.map(|query| query.reach);
        self.cache = seen.response.as_ref().map(|head| *head.cache);
        self.body = seen.body;

        self.request_lines.clear();
        self.response_lines.clear();
        let mut whole = true;
        self.is_brief = record.outcome == Outcome::Hit && !is_watched;
        match seen.query.map(|query| &query.head.headers) {
            Some(headers) if self.is_brief => {
                if let Some(agent) = headers.get(header::USER_AGENT) {
                    add_line(&mut self.request_lines, b"user-agent", agent.as_bytes());
                }
            }
            Some(headers) => {
                for (name, value) in headers {
                    whole &= add_line(&mut self.request_lines, name.as_ref(), value.as_bytes());
                }
            }
            None => {}
        }
        if let Some(ResponseHead { fields, age, .. }) = seen.response {
            self.age = age;
            if fields.as_bytes().len() <= MAX_FIELD_BYTES {
                self.response_lines.extend_from_slice(fields.as_bytes());
            } else {
                for (name, value) in fields.iter() {
                    whole &= add_line(&mut self.response_lines, name, value);
                }
            }
        }
        self.fields_are_cut = !whole;
    }

    /// The end-to-end fields that the client sent, credentials included.
    pub fn request_fields(&self) -> Fields {
        parse(self.request_lines.clone())
    }

    /// The fields that the client received, but for those that frame the body.
    pub fn response_fields(&self) -> Fields {
        let mut lines = Vec::new();
        if let Some(cache) = self.cache {
            let reply = Reply {
                status: StatusCode::from_u16(self.row.status).unwrap_or_default(),
                fields: parse(self.response_lines.clone()),
                body: Body::empty(),
                age: self.age,
                cache,
            };
            write_fields(&reply, &mut lines);
        }
        parse(lines)
    }

    /// The start of the response's body, if [`RecentRequests::body_start`] asked for it.
    pub fn body(&self) -> Option<&[u8]> {
        self.body.as_ref().map(|start| &start.0[..])
    }
}

fn parse(lines: Vec<u8>) -> Fields {
    Fields::from_bytes(lines.into()).unwrap_or_default()
}

#[inline]
fn set_text(text: &mut String, new: &str, most: usize) {
    text.clear();
    text.push_str(&new[..new.floor_char_boundary(most)]);
}

/// False if the line does not fit.
#[inline]
fn add_line(lines: &mut Vec<u8>, name: &[u8], value: &[u8]) -> bool {
    let fits = lines.len() + name.len() + value.len() + 4 <= MAX_FIELD_BYTES;
    if fits {
        lines.extend_from_slice(name);
        lines.extend_from_slice(b": ");
        lines.extend_from_slice(value);
        lines.extend_from_slice(b"\r\n");
    }
    fits
}

#[derive(Default)]
struct Ring {
    slots: Vec<Captured>,
    last_id: u64,
}

/// Where the request with this id is, until a later one takes its place.
fn slot_of(id: u64) -> usize {
    (id.wrapping_sub(1) % MAX_REQUESTS as u64) as usize
}

pub struct RecentRequests {
    ring: Mutex<Ring>,
    /// Steady milliseconds.
    watched_until: AtomicU64,
    clock: Clock,
}

impl RecentRequests {
    pub(super) fn new(clock: Clock) -> Self {
        Self {
            ring: Mutex::default(),
            watched_until: AtomicU64::new(0),
            clock,
        }
    }

    fn is_watched(&self, now: Now) -> bool {
        now.steady().as_millis() < self.watched_until.load(Relaxed)
    }

    /// A buffer for the start of this answer's body, if that is to be kept. The proxy's own errors
    /// always are. A backend's answer is only if the store lacks it and somebody is watching.
    #[inline]
    pub(super) fn body_start(&self, cache: &CacheStatus) -> Option<BodyStart> {
        let is_wanted = match cache.outcome {
            Outcome::Error => true,
            Outcome::Miss | Outcome::Bypass => !cache.stored && self.is_watched(self.clock.now()),
            _ => false,
        };
        is_wanted.then(BodyStart::default)
    }

    pub(super) fn add(&self, now: Now, record: &Record<'_>, seen: Seen<'_>) {
        // Only what somebody is likely to look for waits for the lock. Under a load that keeps the
        // lock busy, the list turns over too fast for a gap to show.
        let ring = match seen.body {
            Some(_) => Some(self.ring.lock()),
            None => self.ring.try_lock(),
        };
        let Some(mut ring) = ring else { return };
        ring.last_id += 1;
        let id = ring.last_id;
        if ring.slots.len() < MAX_REQUESTS {
            ring.slots.push(Captured::empty());
        }
        let slot = &mut ring.slots[slot_of(id)];
        (slot.row.id, slot.row.time) = (id, now.wall());
        slot.overwrite(record, seen, self.is_watched(now));
    }

    /// Each request with its User-Agent, the latest first. The caller counts as watching.
    pub fn list(&self) -> Vec<(Recent, Option<String>)> {
        let until = self.clock.now().steady() + WATCH;
        self.watched_until.store(until.as_millis(), Relaxed);
        let copy = |it: &Captured| (it.row.clone(), it.request_lines.clone());
        let mut all: Vec<_> = self.ring.lock().slots.iter().map(copy).collect();
        all.sort_unstable_by_key(|(row, _)| std::cmp::Reverse(row.id));
        let agent = |lines| parse(lines).text("user-agent").map(str::to_owned);
        (all.into_iter().map(|(row, lines)| (row, agent(lines)))).collect()
    }

    pub fn get(&self, id: u64) -> Option<Captured> {
        let ring = self.ring.lock();
        let slot = ring.slots.get(slot_of(id));
        slot.filter(|it| it.row.id == id).cloned()
    }
}

#[cfg(test)]
mod tests {
    use std::time::SystemTime;

    use http::Method;

    use super::*;

    fn add(recent: &RecentRequests, target: &str, seen: Seen<'_>) {
        let record = Record {
            client: Ipv4Addr::LOCALHOST.into(),
            method: &Method::GET,
            target,
            status: StatusCode::OK,
            outcome: Outcome::Miss,
            reason: None,
            bytes: 0,
            elapsed: Duration::ZERO,
        };
        recent.add(recent.clock.now(), &record, seen);
    }

    #[test]
    fn what_is_kept_is_bounded_and_a_reused_slot_holds_nothing_old() {
        let recent = RecentRequests::new(Clock::manual(SystemTime::now()));
        let long = "x".repeat(100_000);
        let mut body = BodyStart::default();
        (0..2).for_each(|_| body.extend(long.as_bytes()));
        let seen = Seen {
            response: Some(ResponseHead {
                fields: &Fields::from_iter([("Long", &*long), ("Short", "1")]),
                age: None,
                cache: &CacheStatus::new(Outcome::Miss),
            }),
            body: Some(body),
            ..Seen::default()
        };
        add(&recent, &long, seen);
        let first = recent.get(1).unwrap();
        assert!(first.url_is_cut && first.fields_are_cut);
        assert_eq!(first.body().unwrap().len(), MAX_BODY_BYTES);
        assert!(first.response_fields().has("short") && !first.response_fields().has("long"));

        (0..MAX_REQUESTS).for_each(|_| add(&recent, "a:443", Seen::default()));
        assert!(recent.get(1).is_none() && recent.get(0).is_none());
        let list = recent.list();
        assert_eq!((list.len(), list[0].0.id), (MAX_REQUESTS, 501));
        let last = recent.get(501).unwrap();
        assert!(last.body().is_none() && !last.url_is_cut && !last.response_fields().has("short"));
    }

    #[test]
    fn a_backends_body_is_kept_only_while_somebody_watches() {
        let clock = Clock::manual(SystemTime::now());
        let recent = RecentRequests::new(clock.clone());
        let keeps = |outcome| recent.body_start(&CacheStatus::new(outcome)).is_some();
        assert!(keeps(Outcome::Error) && !keeps(Outcome::Miss));
        recent.list();
        assert!(keeps(Outcome::Miss) && !keeps(Outcome::Hit));
        clock.advance(WATCH);
        assert!(!keeps(Outcome::Miss));
    }
}
