//! The members of a folder, from the answer to a PROPFIND with `Depth: 1` (RFC 4918).

use std::ops::Range;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};
use quick_xml::events::Event;
use quick_xml::name::{Namespace, ResolveResult};
use quick_xml::{NsReader, escape};

use super::{Links, Role};
use crate::message::Url;

/// What clients escape in a file's name: this is Go's set, and so rclone's, with `;` added.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'.')
    .remove(b'_')
    .remove(b'~')
    .remove(b'$')
    .remove(b'&')
    .remove(b'+')
    .remove(b',')
    .remove(b':')
    .remove(b'=')
    .remove(b'@');

struct Member {
    href: String,
    is_folder: bool,
    /// Where its `response` element is in the listing.
    span: Range<usize>,
}

/// What a listing says of one URL.
pub struct Excerpt {
    /// The listing without its other members.
    pub text: String,
    pub is_folder: bool,
}

/// The part of `listing` that is about `url`, which is the listed folder or one of its members.
pub fn excerpt(listing: &str, url: &Url) -> Option<Excerpt> {
    let (listing, mut members) = (listing.trim_start_matches('\u{feff}'), Vec::new());
    parse(listing, &mut members).ok()?;
    let (links, wanted) = (Links::new(url.as_str().parse().ok()?), names(url.path()));
    let is_wanted =
        |it: &&Member| (links.resolve(&it.href)).is_some_and(|it| names(it.path()) == wanted);
    let member = members.iter().find(is_wanted)?;
    let parts = [
        listing.get(..members.first()?.span.start)?,
        listing.get(member.span.clone())?,
        listing.get(members.last()?.span.end..)?,
    ];
    Some(Excerpt {
        text: parts.concat(),
        is_folder: member.is_folder,
    })
}

/// `url` with its path escaped in the one way in which `warm` asks for a folder's members.
pub fn usual_spelling(url: &Url) -> Url {
    let segments = url.path().split('/').map(|segment| {
        let name: Vec<_> = percent_decode_str(segment).collect();
        percent_encode(&name, ESCAPED).to_string()
    });
    let query = &url.path_and_query()[url.path().len()..];
    url.with_path(&(segments.collect::<Vec<_>>().join("/") + query))
}

pub(super) fn read(folder: &Url, body: &[u8], links: &mut Links) {
    let mut members = Vec::new();
    if parse(&encoding_rs::UTF_8.decode(body).0, &mut members).is_err() {
        links.leave_out("the members that follow an error in its listing");
    }
    let own = names(folder.path());
    let prefix = folder.path().trim_end_matches('/');
    for Member {
        href, is_folder, ..
    } in members
    {
        // Behind a gateway an href may name the inner host, so only its path counts.
        let Some(path) = links.resolve(&href).map(|url| names(url.path())) else {
            continue;
        };
        match path.strip_prefix(&own[..]) {
            Some([]) => {}
            // Clients build a member's URL from its name, and not as the server spelt it.
            Some([name]) => {
                let name = percent_encode(name, ESCAPED);
                let (end, role) = match is_folder {
                    true => ("/", Role::Folder),
                    false => ("", Role::File),
                };
                links.push(folder.with_path(&format!("{prefix}/{name}{end}")), role);
            }
            _ => links.leave_out("members of its listing that are not in this folder"),
        }
    }
}

fn names(path: &str) -> Vec<Vec<u8>> {
    let segments = path.split('/').filter(|it| !it.is_empty());
    segments
        .map(|it| percent_decode_str(it).collect())
        .collect()
}

fn parse(text: &str, members: &mut Vec<Member>) -> Result<(), quick_xml::Error> {
    let mut reader = NsReader::from_str(text);
    reader.config_mut().expand_empty_elements = true;
    // The names of the open elements; those of other namespaces are empty.
    let mut open: Vec<String> = Vec::new();
    loop {
        let start = reader.buffer_position() as usize;
        let (namespace, event) = reader.read_resolved_event()?;
        let is_dav = matches!(namespace, ResolveResult::Bound(Namespace("DAV:")));
        let piece = match event {
            Event::Start(element) => {
                let name = element.local_name();
                let name = if is_dav { name.as_ref() } else { "" };
                match (open.last().map(String::as_str), name, members.last_mut()) {
                    (Some("multistatus"), "response", _) => members.push(Member {
                        href: String::new(),
                        is_folder: false,
                        span: start..start,
                    }),
                    (Some("resourcetype"), "collection", Some(member)) => member.is_folder = true,
                    _ => {}
                }
                open.push(name.to_owned());
                continue;
            }
            Event::End(_) => {
                if let (Some("response"), [_], Some(member)) =
                    (open.pop().as_deref(), &open[..], members.last_mut())
                {
                    member.span.end = reader.buffer_position() as usize;
                }
                continue;
            }
            Event::Text(text) => text.to_string(),
            Event::CData(text) => text.to_string(),
            Event::GeneralRef(name) => escape::unescape(&format!("&{};", &*name))?.into_owned(),
            Event::Eof => return Ok(()),
            _ => continue,
        };
        // Properties, such as a lock's owner, have hrefs too.
        if let ([_, response, href], Some(member)) = (&open[..], members.last_mut())
            && (response == "response" && href == "href")
        {
            member.href.push_str(&piece);
        }
    }
}
