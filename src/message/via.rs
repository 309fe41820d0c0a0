//! This proxy's entry in a request's Via field (RFC 9110 §7.6.3).

use http::{HeaderMap, HeaderValue, Version, header};

/// The entry's comment is a random number, so that a request which has looped back to this proxy
/// can be told from one that came through another pannier.
#[derive(Clone)]
pub struct Via {
    mark: String,
    by_version: [HeaderValue; 3],
}

impl Via {
    pub fn new(random: u32) -> Self {
        let mark = format!("pannier ({random:08x})");
        let entry = |version| {
            HeaderValue::try_from(format!("{version} {mark}")).expect("digits and letters only")
        };
        Self {
            by_version: ["1.0", "1.1", "2"].map(entry),
            mark,
        }
    }

    pub fn add_to(&self, headers: &mut HeaderMap, received_with: Version) {
        let index = match received_with {
            Version::HTTP_10 => 0,
            Version::HTTP_2 => 2,
            _ => 1,
        };
        headers.append(header::VIA, self.by_version[index].clone());
    }

    pub fn is_in(&self, headers: &HeaderMap) -> bool {
        let has_mark =
            |line: &HeaderValue| memchr::memmem::find(line.as_bytes(), self.mark.as_bytes());
        headers
            .get_all(header::VIA)
            .iter()
            .any(|line| has_mark(line).is_some())
    }
}
