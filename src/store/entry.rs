//! A stored response, and the bytes that stand for it on disk.

use std::time::Duration;

use bytes::Bytes;
use http::StatusCode;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::catalog::Listing;
use super::directory::FORMAT;
use super::id::Id;
use super::provenance::{Keeping, Provenance};
use super::runs::Run;
use super::slabs;
use crate::clock::{Timestamp, as_float_seconds, as_seconds};
use crate::hints::Hint;
use crate::message::{Fields, Url};
use crate::semantics::Terms;
use crate::semantics::conditional::strong_validator;
use crate::semantics::vary::Variant;

/// A body up to this size is kept in its record; a larger one in files of its own.
pub const INLINE_MAX: u64 = 128 << 10;

/// The length of a body that is still arriving with none announced.
pub const UNKNOWN: u64 = u64::MAX;

/// What one row costs in sled's files, as measured under churn.
const ROW_COST: u64 = 128;

/// What is known of a response beside its fields and body.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Record {
    /// The cache key.
    pub url: Url,
    pub status: u16,
    pub terms: Terms,
    pub variant: Variant,
    /// The request fields that fetch this response again, if it took no secret to do so.
    #[serde(with = "stored_fields")]
    pub repeat_with: Option<Fields>,
    #[serde(with = "stored_hint")]
    pub hint: Option<Hint>,
    pub groups: Vec<String>,
    /// It came from an address that remote clients may not reach.
    pub local_only: bool,
    /// Its fields include Set-Cookie.
    pub has_cookies: bool,
    /// How long the backend took to answer.
    #[serde(with = "as_float_seconds")]
    pub latency: Duration,
    /// Of the whole body, however much of it is held.
    pub length: u64,
    /// Format 1 lacks it, so it is encoded apart.
    #[serde(skip)]
    pub provenance: Provenance,
}

impl Record {
    /// Only recording or warming lets it answer when its backend is gone.
    pub fn is_offline_copy(&self) -> bool {
        let keeping = self.provenance.keeping;
        keeping.offline_only || (keeping.recorded && self.terms.never_stale)
    }
}

#[derive(Clone, Debug)]
pub struct Entry {
    pub row: Row,
    pub record: Record,
    /// End-to-end fields, without Content-Length and Age.
    pub fields: Fields,
    /// The stretches of the body that are in files, by their start. None lies inside another.
    pub runs: Vec<Run>,
    /// The whole body, when it is in memory.
    pub bytes: Option<Bytes>,
}

/// The part of an entry that the index holds: enough to account for it without reading it.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Row {
    pub id: Id,
    /// Rises with each entry stored, so that two versions of one id are never confused.
    pub generation: u64,
    /// The bytes that it takes on disk.
    pub charge: u64,
    pub partition: u32,
    pub backend: u32,
    pub directory: u32,
    /// The steady time at which it goes stale.
    #[serde(with = "as_seconds")]
    pub expires: Timestamp,
    /// Once stale it is of no more use, as it has no validator.
    pub dies_when_stale: bool,
    pub pinned: bool,
    /// Unused. It keeps its place so that records of format 1 decode.
    pub grouped: bool,
    #[serde(with = "stored_hint")]
    pub hint: Option<Hint>,
    pub files: Vec<u64>,
    /// It follows from the record, so only the index stores it.
    #[serde(skip)]
    pub facets: Facets,
}

/// What decides an entry's fate beside others, for use with no record read.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Facets {
    pub listing: Listing,
    /// [`Variant::vary_hash`].
    pub vary: u16,
    /// All of the body is held.
    pub whole: bool,
    /// Its status is 2xx.
    pub success: bool,
    pub keeping: Keeping,
}

/// A checksum, then the length of what follows.
pub(super) const PREFIX: usize = 12;

impl Entry {
    pub fn status(&self) -> StatusCode {
        StatusCode::from_u16(self.record.status).unwrap_or(StatusCode::BAD_GATEWAY)
    }

    /// The bytes of the body that are held.
    pub fn held(&self) -> u64 {
        if self.bytes.is_some() {
            return self.record.length;
        }
        let next_starts = self
            .runs
            .iter()
            .skip(1)
            .map(|run| run.start)
            .chain([u64::MAX]);
        self.runs
            .iter()
            .zip(next_starts)
            .map(|(run, next)| run.end().min(next) - run.start)
            .sum()
    }

    pub fn is_whole(&self) -> bool {
        self.held() == self.record.length
    }

    /// More of its body can be fetched and joined to what there is.
    pub fn is_resumable(&self) -> bool {
        self.record.status == 200
            && self.record.length != UNKNOWN
            && strong_validator(&self.fields).is_some()
    }

    /// Both are the same representation, byte for byte.
    pub fn is_same_body(&self, other: &Self) -> bool {
        self.is_resumable()
            && other.is_resumable()
            && strong_validator(&self.fields) == strong_validator(&other.fields)
            && self.fields.first("content-encoding") == other.fields.first("content-encoding")
            && self.record.length == other.record.length
            && self.record.url == other.record.url
            && self.record.variant == other.record.variant
            && self.record.provenance.is_like(&other.record.provenance)
    }

    /// This head, with whatever `old` holds of its body.
    pub fn with_body_of(mut self, old: &Self) -> Self {
        self.record.length = old.record.length;
        Self {
            runs: old.runs.clone(),
            bytes: old.bytes.clone(),
            ..self
        }
    }

    /// The run that holds the byte at `offset`.
    pub fn run_at(&self, offset: u64) -> Option<&Run> {
        let after = self.runs.partition_point(|run| run.start <= offset);
        self.runs[..after].last().filter(|run| offset < run.end())
    }

    /// The first stretch of `range` that is not held.
    pub fn first_gap(&self, range: &std::ops::Range<u64>) -> Option<std::ops::Range<u64>> {
        if self.bytes.is_some() {
            return None;
        }
        let mut start = range.start;
        while let Some(run) = self.run_at(start) {
            start = run.end();
        }
        let next = self
            .runs
            .iter()
            .find(|run| run.start > start)
            .map_or(u64::MAX, |run| run.start);
        (start < range.end).then(|| start..next.min(range.end))
    }

    pub fn add_run(&mut self, new: Run) {
        self.runs.push(new);
        self.runs
            .sort_by_key(|run| (run.start, u64::MAX - run.length));
        self.runs.dedup_by(|next, kept| next.end() <= kept.end());
    }

    fn inline(&self) -> &[u8] {
        self.bytes
            .as_deref()
            .filter(|_| self.runs.is_empty())
            .unwrap_or_default()
    }

    fn described(&self) -> (&Row, &Record, &[Run], usize) {
        (
            &self.row,
            &self.record,
            &self.runs,
            self.fields.as_bytes().len(),
        )
    }

    fn facets(&self) -> Facets {
        let record = &self.record;
        let provenance = &record.provenance;
        let personal = provenance.audience.user().is_some() || provenance.read.is_some();
        Facets {
            listing: Listing::new(&record.url, &record.groups, personal),
            vary: record.variant.vary_hash(),
            whole: self.is_whole(),
            success: self.status().is_success(),
            keeping: provenance.keeping,
        }
    }

    /// The row of a decoded entry, as the index holds it.
    pub(super) fn into_row(self) -> Row {
        Row {
            facets: self.facets(),
            ..self.row
        }
    }

    /// Fills in what the row says of the disk. False if no slot is large enough.
    pub fn measure(&mut self) -> bool {
        /// The most that the generation and the charge can add once they are set.
        const UNSET: usize = 16;
        self.row.files = self.runs.iter().map(|run| run.file).collect();
        self.row.facets = self.facets();
        let described = (self.described(), &self.record.provenance);
        let described = postcard::experimental::serialized_size(&described);
        let rest = PREFIX + UNSET + self.fields.as_bytes().len() + self.inline().len();
        let slot = described
            .ok()
            .and_then(|size| slabs::slot_size_for(size + rest));
        let files: u64 = self.runs.iter().map(|run| run.cost()).sum();
        self.row.charge = slot.unwrap_or(0) as u64 + ROW_COST + files;
        slot.is_some()
    }

    /// Its charge or, while its body is still arriving, the likely one.
    pub fn size(&self) -> u64 {
        match (self.row.charge, self.record.length) {
            (0, UNKNOWN) => self.charge_with(0),
            (0, length) => self.charge_with(length),
            (charge, _) => charge,
        }
    }

    /// The size of the slot that [`Self::measure`] chose.
    pub(super) fn slot_size(&self) -> usize {
        (self.row.charge - ROW_COST - self.runs.iter().map(Run::cost).sum::<u64>()) as usize
    }

    /// What an entry with no body yet would be charged with one of `length` bytes, roughly.
    pub fn charge_with(&self, length: u64) -> u64 {
        let record = (160 + self.record.url.as_str().len() + self.fields.as_bytes().len()) as u64;
        let (inline, file) = match length {
            ..=INLINE_MAX => (length, 0),
            _ => (
                0,
                Run {
                    start: 0,
                    length,
                    file: 0,
                }
                .cost(),
            ),
        };
        slabs::slot_size_for((record + inline) as usize).unwrap_or(0) as u64 + ROW_COST + file
    }

    /// Appends the stored form to `out`.
    pub fn encode(&self, out: &mut Vec<u8>) {
        self.seal(FORMAT, &(self.described(), &self.record.provenance), out);
    }

    /// The form that goes to Redis. Every release reads format 1 and ignores what follows a record,
    /// so the provenance goes behind one.
    pub fn encode_for_fleet(&self) -> Vec<u8> {
        let mut out = Vec::new();
        self.seal(1, &self.described(), &mut out);
        postcard::to_extend(&self.record.provenance, out).unwrap_or_default()
    }

    pub fn decode_from_fleet(value: Bytes) -> Option<Self> {
        let mut entry = Self::decode(value.clone())?;
        let length = u32::from_le_bytes(*value.get(8..)?.first_chunk()?);
        if let behind @ [_, ..] = value.get(PREFIX + length as usize..)? {
            entry.record.provenance = postcard::from_bytes(behind).ok()?;
        }
        Some(entry)
    }

    /// The format's number seeds the checksum, so each record proves which format it is in.
    fn seal(&self, format: u64, described: &impl Serialize, out: &mut Vec<u8>) {
        let start = out.len();
        out.extend([0; PREFIX]);
        // Writing these types to a vector cannot fail; if it did, the record would not decode.
        let _ = postcard::to_io(described, &mut *out);
        out.extend_from_slice(self.fields.as_bytes());
        out.extend_from_slice(self.inline());
        let (prefix, rest) = out[start..].split_at_mut(PREFIX);
        prefix[..8].copy_from_slice(&xxh3_64_with_seed(rest, format).to_le_bytes());
        prefix[8..].copy_from_slice(&(rest.len() as u32).to_le_bytes());
    }

    /// Reads a record of any format, whatever follows it. `None` if it is damaged.
    pub fn decode(stored: Bytes) -> Option<Self> {
        let (sum, rest) = stored.split_first_chunk()?;
        let (length, rest) = rest.split_first_chunk()?;
        let rest = rest.get(..u32::from_le_bytes(*length) as usize)?;
        let is_sound = |&format: &u64| xxh3_64_with_seed(rest, format) == u64::from_le_bytes(*sum);
        let format = (1..=FORMAT).rev().find(is_sound)?;
        let ((row, mut record, runs, fields_length), mut rest): (
            (Row, Record, Vec<Run>, usize),
            _,
        ) = postcard::take_from_bytes(rest).ok()?;
        (record.provenance, rest) = match format {
            1 => (Provenance::of_format_1(&record.terms), rest),
            _ => postcard::take_from_bytes(rest).ok()?,
        };
        let (fields, body) = rest.split_at_checked(fields_length)?;
        let inside = |run: &Run| {
            run.start
                .checked_add(run.length)
                .is_some_and(|end| end <= record.length)
        };
        let in_order = runs.is_sorted_by(|a, b| a.start < b.start);
        if !(in_order && runs.iter().all(inside))
            || (runs.is_empty() && body.len() as u64 != record.length)
        {
            return None;
        }
        let bytes = runs.is_empty().then(|| stored.slice_ref(body));
        Some(Self {
            row,
            record,
            fields: Fields::from_bytes(stored.slice_ref(fields))?,
            runs,
            bytes,
        })
    }
}

/// A hint's stored shape, apart from its JSON one, which may grow.
mod stored_hint {
    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    use crate::hints::Hint;

    pub fn serialize<S: Serializer>(hint: &Option<Hint>, out: S) -> Result<S::Ok, S::Error> {
        hint.map(|h| (h.reads, h.writes, h.total, h.version, h.sync))
            .serialize(out)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<Option<Hint>, D::Error> {
        let parts = Option::deserialize(from)?;
        Ok(parts.map(|(reads, writes, total, version, sync)| Hint {
            reads,
            writes,
            total,
            version,
            sync,
        }))
    }
}

mod stored_fields {
    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    use crate::message::Fields;

    pub fn serialize<S: Serializer>(fields: &Option<Fields>, out: S) -> Result<S::Ok, S::Error> {
        fields
            .as_ref()
            .map(|fields| &fields.as_bytes()[..])
            .serialize(out)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<Option<Fields>, D::Error> {
        Ok(
            Option::<Vec<u8>>::deserialize(from)?
                .and_then(|bytes| Fields::from_bytes(bytes.into())),
        )
    }
}
