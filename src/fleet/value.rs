//! A record as Redis holds it: with a checksum that ties it to its URL.

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::notice::Position;
use crate::message::Url;

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct Value<'a> {
    /// The last purge that the writer had seen when its fetch began.
    pub position: Position,
    pub groups: Vec<String>,
    #[serde(skip)]
    pub record: &'a [u8],
}

const CHECKSUM_BYTES: usize = 8;

fn checksum(url: &Url, encoded: &[u8]) -> [u8; CHECKSUM_BYTES] {
    xxh3_64_with_seed(encoded, xxh3_64(url.as_str().as_bytes())).to_le_bytes()
}

impl<'a> Value<'a> {
    pub fn encode(&self, url: &Url) -> Option<Vec<u8>> {
        let mut out = postcard::to_stdvec(self).ok()?;
        out.reserve_exact(self.record.len() + CHECKSUM_BYTES);
        out.extend_from_slice(self.record);
        out.extend(checksum(url, &out));
        Some(out)
    }

    /// `None` if the bytes are not exactly what was encoded for `url`.
    pub fn decode(url: &Url, bytes: &'a [u8]) -> Option<Self> {
        let (encoded, sum) = bytes.split_last_chunk()?;
        (checksum(url, encoded) == *sum).then_some(())?;
        let (head, record) = postcard::take_from_bytes::<Self>(encoded).ok()?;
        Some(Self { record, ..head })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_that_is_changed_cut_or_moved_is_refused() {
        let url = "http://a/1".parse().unwrap();
        let value = Value {
            position: "17-3".parse().unwrap(),
            groups: vec!["news".into()],
            record: b"the record",
        };
        let encoded = value.encode(&url).unwrap();
        assert_eq!(Value::decode(&url, &encoded), Some(value));
        assert_eq!(
            Value::decode(&"http://a/2".parse().unwrap(), &encoded),
            None
        );
        for at in 0..encoded.len() {
            let mut flipped = encoded.clone();
            flipped[at] ^= 1;
            assert_eq!(Value::decode(&url, &flipped), None);
            assert_eq!(Value::decode(&url, &encoded[..at]), None);
        }
    }
}
