//! A workload in memory, whether it was read or generated.

use std::time::Duration;

use crate::clock::Timestamp;

/// A duration in four bytes, as whole milliseconds up to 49 days. A trace holds one for each request.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct ShortDuration(u32);

impl From<Duration> for ShortDuration {
    fn from(duration: Duration) -> Self {
        Self(u32::try_from(duration.as_millis()).unwrap_or(u32::MAX))
    }
}

impl ShortDuration {
    pub fn get(self) -> Duration {
        Duration::from_millis(self.0.into())
    }
}

/// One read or write.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Request {
    /// On a clock that starts at the epoch when the trace does, and never steps back.
    pub time: Timestamp,
    /// An index into [`Trace::objects`].
    pub object: u32,
    /// Numbered from 0 in order of appearance.
    pub client: u32,
    /// How long the response took to send, where the log says.
    pub elapsed: ShortDuration,
    pub write: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Object {
    /// 1 in a trace without sizes. In one with sizes, 0 for an object that is never read.
    pub size: u64,
    /// The key's number, or a hash of its directory.
    pub group: u64,
}

/// The largest object: with it, the bytes of a whole trace stay far from overflow.
pub(super) const MAX_OBJECT_BYTES: u64 = 1 << 40;
/// The most requests in a trace, which is held in memory at 24 bytes each.
pub(super) const MAX_REQUESTS: usize = 500_000_000;

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Trace {
    pub name: String,
    /// What it was read as, or the generator with all its parameters.
    pub source: String,
    pub requests: Vec<Request>,
    pub objects: Vec<Object>,
    /// How many clients it names; 0 if it names none.
    pub clients: u32,
    pub sized: bool,
    /// Whether every request has a time.
    pub timed: bool,
    /// What the user should know about how it was read, such as the lines that were skipped.
    pub notes: Vec<String>,
}

impl Trace {
    /// The capacity that would hold everything.
    pub fn footprint(&self) -> u64 {
        self.objects
            .iter()
            .fold(0, |sum, object| sum.saturating_add(object.size))
    }

    /// The time of the last request.
    pub fn end(&self) -> Timestamp {
        self.requests
            .last()
            .map_or(Timestamp::EPOCH, |request| request.time)
    }

    /// An amount of capacity, in this trace's unit.
    pub fn show_capacity(&self, capacity: u64) -> String {
        match capacity {
            _ if self.sized => crate::text::show_size(capacity),
            1 => "1 entry".into(),
            _ => format!("{} entries", crate::text::show_count(capacity)),
        }
    }

    /// Its size, in a phrase.
    pub fn summary(&self) -> String {
        let writes = self.requests.iter().filter(|request| request.write).count();
        let keys = self.objects.iter().filter(|object| object.size > 0).count();
        let mut summary = format!(
            "{} of {}",
            counted(self.requests.len() - writes, "read"),
            counted(keys, "key")
        );
        if self.sized {
            summary += &format!(" ({})", crate::text::show_size(self.footprint()));
        }
        if self.clients > 1 {
            summary += &format!(" by {}", counted(self.clients as usize, "client"));
        }
        if writes > 0 {
            summary += &format!(", and {}", counted(writes, "write"));
        }
        summary
    }
}

/// `1 line`, `2,000 lines`.
pub(super) fn counted(count: usize, noun: &str) -> String {
    let plural = if count == 1 { "" } else { "s" };
    format!("{} {noun}{plural}", crate::text::show_count(count as u64))
}
