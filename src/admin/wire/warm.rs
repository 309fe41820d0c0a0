//! The messages of `/api/warm`, which takes one URL. `pannier warm` follows what it finds.

use std::net::IpAddr;

use http::{HeaderName, HeaderValue};
use serde::{Deserialize, Serialize};

use crate::crawl::Found;
use crate::message::Url;

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Warm {
    pub url: Url,
    pub max_bytes: Option<u64>,
    #[serde(default)]
    pub headers: Vec<Header>,
    /// Keep the answer to a PROPFIND with `Depth: 1`, and not to a GET.
    #[serde(default)]
    pub listing: bool,
    /// Say what the answer names.
    #[serde(default)]
    pub links: bool,
    /// Reach only what a remote client may.
    #[serde(default)]
    pub remote: bool,
    /// The client on whose behalf it is fetched, for `user = ["address"]`.
    #[serde(skip)]
    pub client: Option<IpAddr>,
}

impl Warm {
    pub fn plain(url: Url) -> Self {
        Self {
            url,
            max_bytes: None,
            headers: Vec::new(),
            listing: false,
            links: false,
            remote: false,
            client: None,
        }
    }
}

#[derive(Serialize, Deserialize)]
#[serde(tag = "result", rename_all = "snake_case")]
pub enum Warmed {
    Downloaded { bytes: u64 },
    AlreadyStored { bytes: u64 },
    OverBudget,
    Failed { reason: String },
}

#[derive(Serialize, Deserialize)]
pub struct WarmReport {
    #[serde(flatten)]
    pub result: Warmed,
    /// Only if `links` was asked for, and the backend answered.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub answer: Option<Answer>,
}

#[derive(Serialize, Deserialize)]
pub struct Answer {
    pub status: u16,
    /// It came from an address that remote clients may reach.
    pub remote: bool,
    #[serde(flatten)]
    pub found: Found,
}

/// A request field that `warm` may send, written `Name: value`.
#[derive(Clone, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Header {
    pub name: String,
    pub value: String,
}

impl TryFrom<String> for Header {
    /// It never quotes the value, which may be a credential.
    type Error = String;

    fn try_from(line: String) -> Result<Self, String> {
        const OWN: [&str; 7] = [
            "host",
            "connection",
            "content-length",
            "transfer-encoding",
            "upgrade",
            "expect",
            "range",
        ];
        let (name, value) = line
            .split_once(':')
            .ok_or("a header is written 'Name: value'")?;
        let (name, value) = (name.trim(), value.trim());
        let known = HeaderName::try_from(name).map_err(|_| "a header's name is one word")?;
        HeaderValue::try_from(value).map_err(|_| format!("{name} holds a control character"))?;
        let known = known.as_str();
        if OWN.contains(&known) || known.starts_with("if-") || known.starts_with("proxy-") {
            return Err(format!("{name} cannot be set for warm"));
        }
        Ok(Self {
            name: name.to_owned(),
            value: value.to_owned(),
        })
    }
}

impl From<Header> for String {
    fn from(Header { name, value }: Header) -> Self {
        format!("{name}: {value}")
    }
}
