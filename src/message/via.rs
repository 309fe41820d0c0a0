//! How a request shows that it has passed through this proxy: in CDN-Loop (RFC 8586) or, with
//! `upstream.via`, in Via (RFC 9110 §7.6.3). Via is not the default because nginx, unless it is told
//! otherwise, compresses no answer to a request that has it.

use http::{HeaderMap, HeaderName, HeaderValue, Version, header};

const CDN_LOOP: HeaderName = HeaderName::from_static("cdn-loop");

/// The mark holds a random number, so that a request which has looped back to this proxy can be
/// told from one that came through another pannier.
#[derive(Clone)]
pub struct Via {
    field: HeaderName,
    mark: String,
    by_version: [HeaderValue; 3],
}

impl Via {
    pub fn new(random: u32, send_via: bool) -> Self {
        let (field, mark) = match send_via {
            true => (header::VIA, format!("pannier ({random:08x})")),
            false => (CDN_LOOP, format!("p{random:08x}")),
        };
        let entry = |version| {
            let version = if send_via { version } else { "" };
            HeaderValue::try_from(format!("{version}{mark}")).expect("digits and letters only")
        };
        Self {
            by_version: ["1.0 ", "1.1 ", "2 "].map(entry),
            field,
            mark,
        }
    }

    pub fn add_to(&self, headers: &mut HeaderMap, received_with: Version) {
        let index = match received_with {
            Version::HTTP_10 => 0,
            Version::HTTP_2 => 2,
            _ => 1,
        };
        headers.append(self.field.clone(), self.by_version[index].clone());
    }

    pub fn is_in(&self, headers: &HeaderMap) -> bool {
        let has_mark =
            |line: &HeaderValue| memchr::memmem::find(line.as_bytes(), self.mark.as_bytes());
        headers
            .get_all(&self.field)
            .iter()
            .any(|line| has_mark(line).is_some())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_proxy_finds_its_own_mark_and_no_other_in_either_field() {
        for send_via in [false, true] {
            let (own, other) = (Via::new(1, send_via), Via::new(2, send_via));
            let mut headers = HeaderMap::new();
            other.add_to(&mut headers, Version::HTTP_11);
            assert!(!own.is_in(&headers));
            own.add_to(&mut headers, Version::HTTP_11);
            assert!(own.is_in(&headers));
            assert_eq!(headers.contains_key(header::VIA), send_via);
        }
    }
}
