//! Finds what a response needs in order to be of use: a redirect's target, a page's assets and links,
//! a stream's playlists and segments, a folder's members. No I/O.

mod css;
mod hls;
mod html;
mod markup;
mod webdav;

use std::borrow::Cow;
use std::collections::HashSet;

use encoding_rs::{Encoding, UTF_8};
use http::StatusCode;
use serde::{Deserialize, Serialize};

pub use self::webdav::{excerpt, usual_spelling};
use crate::message::{Fields, Url};

/// The longest page, stylesheet, playlist or listing that is read, once decoded.
pub const MAX_DOCUMENT_BYTES: usize = 16 << 20;
/// The most that one document's URLs may come to, since a long base multiplies its size.
const MAX_LINK_BYTES: usize = 16 << 20;
/// Few servers take a longer URL.
const MAX_URL_BYTES: usize = 8 << 10;

/// What a URL is to the document that names it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Role {
    Redirect,
    Asset,
    /// An asset that browsers ask for with an Origin field, such as a font or a module.
    CorsAsset,
    /// A link that a reader may follow.
    Page,
    /// Members of a WebDAV folder.
    File,
    Folder,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Link {
    pub url: Url,
    pub role: Role,
}

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Found {
    /// Each once, in the document's order.
    pub links: Vec<Link>,
    /// What the document needs that `links` does not cover, in words for the user.
    pub left_out: Option<String>,
}

#[derive(Clone, Copy)]
enum Format {
    Html,
    Css,
    Playlist,
    Listing,
}

impl Format {
    fn of(url: &Url, status: StatusCode, fields: &Fields) -> Option<Self> {
        let content_type = fields.text("content-type").unwrap_or_default();
        let media_type = content_type.split(';').next()?.trim().to_ascii_lowercase();
        let has_ending = |ending| url.path().to_ascii_lowercase().ends_with(ending);
        match media_type.as_str() {
            _ if status == StatusCode::MULTI_STATUS => Some(Self::Listing),
            _ if !status.is_success() => None,
            // File servers often give a playlist no type of its own.
            _ if media_type.ends_with("mpegurl") || has_ending(".m3u8") => Some(Self::Playlist),
            "text/html" | "application/xhtml+xml" => Some(Self::Html),
            "text/css" => Some(Self::Css),
            "" if has_ending(".html") || has_ending("/") => Some(Self::Html),
            "" if has_ending(".css") => Some(Self::Css),
            _ => None,
        }
    }
}

/// Whether [`read`] needs the body of this response.
pub fn needs_body(url: &Url, status: StatusCode, fields: &Fields) -> bool {
    Format::of(url, status, fields).is_some()
}

/// What the response from `url` names. `body` is decoded.
pub fn read(url: &Url, status: StatusCode, fields: &Fields, body: &[u8]) -> Found {
    let Ok(base) = url::Url::parse(url.as_str()) else {
        return Found::default();
    };
    let mut links = Links::new(base);
    let charset = fields.text("content-type").and_then(charset_in);
    match Format::of(url, status, fields) {
        Some(Format::Html) => html::read(body, charset, &mut links),
        Some(Format::Css) => css::read(&css::decode(body, charset), &mut links),
        Some(Format::Playlist) => hls::read(body, &mut links),
        Some(Format::Listing) => webdav::read(url, body, &mut links),
        None if matches!(status.as_u16(), 301..=303 | 307 | 308) => {
            let location = String::from_utf8_lossy(fields.first("location").unwrap_or_default());
            match links.resolve(&location) {
                Some(target) => links.push(target, Role::Redirect),
                None => links.leave_out("its target, which is not an http or https URL"),
            }
        }
        None => {}
    }
    links.found
}

/// The encoding that a Content-Type value names.
fn charset_in(content_type: &str) -> Option<&'static Encoding> {
    let lower = content_type.to_ascii_lowercase();
    let value = lower
        .split_once("charset")?
        .1
        .trim_start()
        .strip_prefix('=')?;
    let label = value.split(';').next()?.trim().trim_matches(['"', '\'']);
    Encoding::for_label(label.as_bytes())
}

/// Gathers a document's references, resolved as browsers resolve them (the WHATWG URL standard).
struct Links {
    base: url::Url,
    /// Browsers spell a URL's query in the encoding of the page.
    encoding: &'static Encoding,
    seen: HashSet<Link>,
    bytes: usize,
    found: Found,
}

impl Links {
    fn new(base: url::Url) -> Self {
        Self {
            base,
            encoding: UTF_8,
            seen: HashSet::new(),
            bytes: 0,
            found: Found::default(),
        }
    }

    /// `None` for what is not fetched over HTTP, such as `data:`, and for the document itself.
    fn resolve(&self, reference: &str) -> Option<Url> {
        if reference.trim().is_empty() || reference.trim().starts_with('#') {
            return None;
        }
        let encode: &dyn Fn(&str) -> Cow<'_, [u8]> = &|text| self.encoding.encode(text).0;
        let options = url::Url::options().base_url(Some(&self.base));
        let mut url = (options.encoding_override(Some(encode)).parse(reference)).ok()?;
        url.set_fragment(None);
        let is_usable = matches!(url.scheme(), "http" | "https");
        (is_usable && url.as_str().len() <= MAX_URL_BYTES).then(|| url.as_str().parse().ok())?
    }

    fn add(&mut self, reference: &str, role: Role) {
        if let Some(url) = self.resolve(reference) {
            self.push(url, role);
        }
    }

    fn push(&mut self, url: Url, role: Role) {
        let link = Link { url, role };
        if self.bytes > MAX_LINK_BYTES {
            self.leave_out("the rest of its URLs, which are too many");
        } else if self.seen.insert(link.clone()) {
            self.bytes += link.url.as_str().len();
            self.found.links.push(link);
        }
    }

    fn leave_out(&mut self, what: &str) {
        self.found.left_out.get_or_insert_with(|| what.to_owned());
    }
}

#[cfg(test)]
mod tests;
