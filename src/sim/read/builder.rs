//! Turns records of any format into a [`Trace`], and keeps count of what was left out.

use std::collections::BTreeMap;
use std::time::Duration;

use foldhash::HashMap;

use super::error::ReadError;
use crate::clock::Timestamp;
use crate::sim::trace::{MAX_OBJECT_BYTES, MAX_REQUESTS, Object, Request, Trace, counted};
use crate::text::show_count;

/// A request as a file gives it.
#[derive(Default)]
pub struct Record<'a> {
    pub key: &'a [u8],
    pub client: Option<&'a [u8]>,
    pub size: Option<u64>,
    pub time: Option<Timestamp>,
    /// How long the response took to send.
    pub elapsed: Duration,
    pub write: bool,
}

impl Record<'_> {
    /// Keeps a whole successful GET as a read, and a successful PUT, PATCH or DELETE as a write.
    /// Most POSTs are queries, so they are left out.
    pub fn of_exchange(self, method: &str, status: u16) -> Result<Self, Skip> {
        let is = |name: &&str| method.eq_ignore_ascii_case(name);
        let write = ["PUT", "PATCH", "DELETE"].iter().any(is);
        match status {
            _ if !write && !is(&"GET") => Err(Skip::Method),
            200 => Ok(Self { write, ..self }),
            201..300 if write => Ok(Self { write, ..self }),
            _ => Err(Skip::Status),
        }
    }
}

/// Why a line gave no request.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Skip {
    Malformed,
    Columns,
    NoKey,
    BadSize,
    TooLarge,
    Status,
    Method,
    NoBody,
    Bypassed,
    Scheme,
    Heading,
    Blank,
}

impl Skip {
    fn reason(self) -> &'static str {
        match self {
            Self::Malformed => "not a request in this format",
            Self::Columns => "other columns than the header's",
            Self::NoKey => "no key",
            Self::BadSize => "size is not plainly a whole number of bytes",
            Self::TooLarge => "size is over the limit of 1 TiB",
            Self::Status => "status is not 200",
            Self::Method => "method is not GET, PUT, PATCH or DELETE",
            Self::NoBody => "size is 0 or missing",
            Self::Bypassed => "the proxy bypassed its cache",
            Self::Scheme => "URL is not http or https",
            Self::Heading => "title or comment",
            Self::Blank => "blank",
        }
    }
}

/// Decimal names below this are looked up by position. Most research traces hold no others.
const SMALL_NUMBERS: u64 = 1 << 22;

/// Numbers names from 0 in order of appearance.
#[derive(Default)]
struct Names {
    count: u32,
    /// These three hold a name's number plus one, and 0 until it has one.
    small: Vec<u32>,
    large: HashMap<u64, u32>,
    texts: HashMap<Box<[u8]>, u32>,
}

impl Names {
    fn index(&mut self, name: &[u8]) -> u32 {
        let slot = match decimal(name) {
            Some(number @ ..SMALL_NUMBERS) => {
                self.small
                    .resize(self.small.len().max(number as usize + 1), 0);
                &mut self.small[number as usize]
            }
            Some(number) => self.large.entry(number).or_default(),
            None => match self.texts.get(name) {
                Some(known) => return known - 1,
                None => self.texts.entry(name.into()).or_default(),
            },
        };
        if *slot == 0 {
            self.count += 1;
            *slot = self.count;
        }
        *slot - 1
    }
}

/// A number in its one plain spelling: `007` and `7` are different keys.
fn decimal(name: &[u8]) -> Option<u64> {
    if !matches!(name, [b'0'] | [b'1'..=b'9', ..]) || name.len() > 19 {
        return None;
    }
    name.iter().try_fold(0, |number, digit| {
        digit
            .is_ascii_digit()
            .then(|| number * 10 + u64::from(digit - b'0'))
    })
}

fn group_of(key: &[u8]) -> u64 {
    decimal(key.strip_prefix(b"/").unwrap_or(key)).unwrap_or_else(|| {
        let path = &key[..memchr::memchr(b'?', key).unwrap_or(key.len())];
        xxhash_rust::xxh3::xxh3_64(&path[..memchr::memrchr(b'/', path).unwrap_or(0)])
    })
}

#[derive(Default)]
pub struct Builder {
    /// What messages call a position in the file, such as "line".
    unit: &'static str,
    trace: Trace,
    keys: Names,
    clients: Names,
    start: Option<Timestamp>,
    now: Duration,
    first_untimed: Option<u64>,
    resized: foldhash::HashSet<u32>,
    /// For each reason, how often it came up and where first.
    skipped: BTreeMap<Skip, (usize, u64)>,
}

impl Builder {
    pub fn new(unit: &'static str) -> Self {
        Self {
            unit,
            ..Self::default()
        }
    }

    pub fn skip(&mut self, number: u64, why: Skip) {
        self.skipped.entry(why).or_insert((0, number)).0 += 1;
    }

    pub fn note(&mut self, note: String) {
        self.trace.notes.push(note);
    }

    pub fn add(&mut self, number: u64, record: Result<Record, Skip>) -> Result<(), ReadError> {
        match record {
            Err(why) => self.skip(number, why),
            Ok(Record { key: [], .. }) => self.skip(number, Skip::NoKey),
            Ok(Record {
                size: Some(0),
                write: false,
                ..
            }) => self.skip(number, Skip::NoBody),
            Ok(Record {
                size: Some(size), ..
            }) if size > MAX_OBJECT_BYTES => self.skip(number, Skip::TooLarge),
            Ok(_) if self.trace.requests.len() >= MAX_REQUESTS => return Err(ReadError::TooLong),
            Ok(record) => self.push(number, record),
        }
        Ok(())
    }

    fn push(&mut self, number: u64, record: Record) {
        let object = self.keys.index(record.key);
        let objects = &mut self.trace.objects;
        if object as usize == objects.len() {
            objects.push(Object {
                size: u64::from(record.size.is_none()),
                group: group_of(record.key),
            });
        }
        // A log's size for a write is that of the reply, which says nothing of the object.
        if let Some(size) = record.size.filter(|_| !record.write) {
            let known = &mut objects[object as usize].size;
            if *known != size && *known != 0 {
                self.resized.insert(object);
            }
            // Logs record cut transfers too, so the largest size is the likeliest true one.
            *known = size.max(*known);
            self.trace.sized = true;
        }
        match record.time {
            Some(time) => self.now = self.now.max(time.since(*self.start.get_or_insert(time))),
            None => self.first_untimed = self.first_untimed.or(Some(number)),
        }
        self.trace.requests.push(Request {
            time: Timestamp::EPOCH + self.now,
            object,
            client: record.client.map_or(0, |client| self.clients.index(client)),
            elapsed: record.elapsed.into(),
            write: record.write,
        });
    }

    pub fn finish(mut self, source: String) -> Result<Trace, ReadError> {
        let skipped = self.skipped_note();
        if self.trace.requests.iter().all(|request| request.write) {
            return Err(ReadError::NoRequests(format!("{source}, {skipped}")));
        }
        self.trace.notes.insert(0, skipped);
        if !self.resized.is_empty() {
            let keys = counted(self.resized.len(), "key");
            self.note(format!("{keys} changed size; each counts at its largest"));
        }
        if let (Some(_), Some(number)) = (self.start, self.first_untimed) {
            self.note(format!(
                "times are not used, since {} {number} has none that can be read",
                self.unit
            ));
        }
        Ok(Trace {
            source,
            clients: self.clients.count,
            timed: self.first_untimed.is_none(),
            ..self.trace
        })
    }

    fn skipped_note(&self) -> String {
        let total = self.skipped.values().map(|(count, _)| count).sum();
        let mut note = format!("skipped {}", counted(total, self.unit));
        for (why, (count, first)) in &self.skipped {
            let count = show_count(*count as u64);
            note += &format!(
                "\n  {count}: {} (first at {} {first})",
                why.reason(),
                self.unit
            );
        }
        note
    }
}
