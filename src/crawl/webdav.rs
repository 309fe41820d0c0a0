//! The members of a folder, from the answer to a PROPFIND with `Depth: 1` (RFC 4918).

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
}

pub(super) fn read(folder: &Url, body: &[u8], links: &mut Links) {
    let mut members = Vec::new();
    if parse(&encoding_rs::UTF_8.decode(body).0, &mut members).is_err() {
        links.leave_out("the members that follow an error in its listing");
    }
    let own = names(folder.path());
    let prefix = folder.path().trim_end_matches('/');
    for Member { href, is_folder } in members {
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
                    }),
                    (Some("resourcetype"), "collection", Some(member)) => member.is_folder = true,
                    _ => {}
                }
                open.push(name.to_owned());
                continue;
            }
            Event::End(_) => {
                open.pop();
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
