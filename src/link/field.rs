//! The `Pannier-Link` field: an RFC 9651 dictionary, in a request and in its answer.

use std::fmt;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::{HeaderMap, HeaderName, HeaderValue};
use sfv::{BareItem, Dictionary, ListEntry, Parser};

use super::changes::Cursor;
use super::digest::Digest;
use crate::message::Fields;

pub const NAME: &str = "Pannier-Link";
const LOWER_CASE_NAME: HeaderName = HeaderName::from_static("pannier-link");
const MAX_FIELD_BYTES: usize = 1024;

/// What a proxy says with a request for a whole body, which it can then read in any [`Coding`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Offer {
    /// The proxy wants to hear when the object changes.
    pub watch: bool,
    /// The request is signed in, by a field that the origin would not take for a credential.
    pub user: bool,
    /// A body that the proxy holds.
    pub base: Option<Digest>,
    /// How much of the packed body the proxy has from an answer that was cut.
    pub offset: u64,
}

/// What an origin says in its answer to an [`Offer`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Announcement {
    /// The change feed will tell of any change to this answer's object after this point.
    pub cursor: Option<Cursor>,
    pub packing: Option<Packing>,
    /// How much of the packed body is left out at its start.
    pub offset: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Packing {
    pub coding: Coding,
    /// Of the body, as is `digest`.
    pub length: u64,
    /// Of the packed body.
    pub size: u64,
    pub digest: Digest,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Coding {
    Zstd,
    /// A delta against the offer's base.
    Dcz,
}

impl Coding {
    fn name(self) -> &'static str {
        match self {
            Self::Zstd => "zstd",
            Self::Dcz => "dcz",
        }
    }
}

struct Members(Dictionary);

impl Members {
    fn parse(line: &[u8]) -> Option<Self> {
        let parsed = (line.len() <= MAX_FIELD_BYTES).then(|| Parser::new(line).parse());
        Some(Self(parsed?.ok()?)).filter(|members| members.0.contains_key("pack"))
    }

    fn get(&self, key: &str) -> Option<&BareItem> {
        match self.0.get(key)? {
            ListEntry::Item(item) => Some(&item.bare_item),
            ListEntry::InnerList(_) => None,
        }
    }

    fn flag(&self, key: &str) -> bool {
        self.get(key).and_then(BareItem::as_boolean) == Some(true)
    }

    fn number(&self, key: &str) -> Option<u64> {
        i64::from(self.get(key)?.as_integer()?).try_into().ok()
    }

    fn digest(&self, key: &str) -> Option<Digest> {
        Some(Digest(self.get(key)?.as_byte_sequence()?.try_into().ok()?))
    }

    fn packing(&self) -> Option<Packing> {
        let name = self.get("pack")?.as_token()?.as_str();
        Some(Packing {
            coding: [Coding::Zstd, Coding::Dcz]
                .into_iter()
                .find(|it| it.name() == name)?,
            length: self.number("length")?,
            size: self.number("size")?,
            digest: self.digest("digest")?,
        })
    }
}

impl Offer {
    /// Takes the field out of a request, since it is meant for one hop.
    pub fn take_from(request: &mut HeaderMap) -> Option<Self> {
        let members = Members::parse(request.remove(LOWER_CASE_NAME)?.as_bytes())?;
        members.flag("pack").then(|| Self {
            watch: members.flag("watch"),
            user: members.flag("user"),
            base: members.digest("base"),
            offset: members.number("offset").unwrap_or(0),
        })
    }

    pub fn add_to(&self, request: &mut HeaderMap) {
        let flags = match (self.watch, self.user) {
            (false, false) => "pack",
            (true, false) => "pack, watch",
            (false, true) => "pack, user",
            (true, true) => "pack, watch, user",
        };
        let mut value = HeaderValue::from_static(flags);
        if self.base.is_some() || self.offset > 0 {
            let base = self
                .base
                .map(|it| format!(", base=:{}:", STANDARD.encode(it.0)));
            let offset = (self.offset > 0).then(|| format!(", offset={}", self.offset));
            let text = [
                flags,
                &base.unwrap_or_default(),
                &offset.unwrap_or_default(),
            ]
            .concat();
            value = HeaderValue::try_from(text).unwrap_or(value);
        }
        request.insert(LOWER_CASE_NAME, value);
    }
}

impl Announcement {
    pub fn of(response: &Fields) -> Option<Self> {
        let members = Members::parse(response.first(NAME)?)?;
        let cursor = members.get("cursor").and_then(BareItem::as_string);
        Some(Self {
            cursor: cursor.and_then(|text| text.as_str().parse().ok()),
            packing: members.packing(),
            offset: members.number("offset").unwrap_or(0),
        })
    }
}

/// The field's value.
impl fmt::Display for Announcement {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("pack")?;
        if let Some(Packing {
            coding,
            length,
            size,
            digest,
        }) = self.packing
        {
            let (coding, digest) = (coding.name(), STANDARD.encode(digest.0));
            write!(
                f,
                "={coding}, length={length}, size={size}, digest=:{digest}:"
            )?;
        }
        if self.offset > 0 {
            write!(f, ", offset={}", self.offset)?;
        }
        match self.cursor {
            Some(cursor) => write!(f, ", cursor=\"{cursor}\""),
            None => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_offer_reads_back_and_leaves_the_request() {
        let full = Offer {
            watch: true,
            user: true,
            base: Some(Digest::of(b"")),
            offset: 9,
        };
        for offer in [Offer::default(), full] {
            let mut request = HeaderMap::new();
            offer.add_to(&mut request);
            assert_eq!(Offer::take_from(&mut request), Some(offer));
            assert!(request.is_empty());
        }
    }

    #[test]
    fn an_announcement_is_written_as_documented() {
        let text = "pack=dcz, length=900, size=70, \
            digest=:47DEQpj8HBSa+/TImW+5JCeuQeRkm5NMpJWZG3hSuFU=:, cursor=\"5f0c.12\"";
        let read = |text| Announcement::of(&Fields::from_iter([(NAME, text)]));
        let announcement = read(text).unwrap();
        assert_eq!(announcement.packing.unwrap().digest, Digest::of(b""));
        assert_eq!(announcement.to_string(), text);
        assert_eq!(
            read("pack=later, length=-1, new"),
            Some(Announcement::default())
        );
        assert_eq!((read("pack,"), read("other")), (None, None));
    }
}
