//! Response heads as they came over HTTP/1.1, for the spelling of their names and for 1xx.

use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};

use crate::message::Fields;

pub(super) const MAX_HEAD_BYTES: usize = 64 * 1024;
pub(super) const MAX_FIELDS: usize = 256;
/// 1xx responses passed on for one request.
const MAX_INTERIM: usize = 16;

/// Collects the heads of one exchange from the bytes read.
#[derive(Default)]
pub(super) struct Heads {
    head: Vec<u8>,
    complete: bool,
    interim: Vec<Vec<u8>>,
    interim_seen: usize,
}

impl Heads {
    pub fn restart(&mut self) {
        self.head.clear();
        self.complete = false;
        self.interim_seen = 0;
    }

    pub fn feed(&mut self, mut bytes: &[u8]) {
        while !self.complete && !bytes.is_empty() && self.head.len() <= MAX_HEAD_BYTES {
            let line = memchr::memchr(b'\n', bytes).map_or(bytes.len(), |at| at + 1);
            self.head.extend_from_slice(&bytes[..line]);
            bytes = &bytes[line..];
            match self.head[..] {
                [b'\n'] | [b'\r', b'\n'] => self.head.clear(),
                [.., b'\n', b'\n'] | [.., b'\n', b'\r', b'\n'] => self.end_head(),
                _ => {}
            }
        }
    }

    fn end_head(&mut self) {
        self.complete = !status(&self.head).is_some_and(|status| {
            status.is_informational() && status != StatusCode::SWITCHING_PROTOCOLS
        });
        if !self.complete {
            let head = std::mem::take(&mut self.head);
            if self.interim_seen < MAX_INTERIM {
                self.interim_seen += 1;
                self.interim.push(head);
            }
        }
    }

    /// Whether the backend has sent nothing since the restart.
    pub fn is_silent(&self) -> bool {
        self.head.is_empty() && self.interim_seen == 0
    }

    pub fn last(&self) -> &[u8] {
        &self.head
    }

    /// The 1xx responses that came since the last call.
    pub fn take_interim(&mut self) -> impl Iterator<Item = (StatusCode, Fields)> + use<> {
        let heads = std::mem::take(&mut self.interim).into_iter();
        heads.filter_map(|head| Some((status(&head)?, fields(&head)?)))
    }
}

pub(super) fn status(head: &[u8]) -> Option<StatusCode> {
    StatusCode::from_bytes(head.get("HTTP/1.1 ".len().."HTTP/1.1 200".len())?).ok()
}

fn fields(head: &[u8]) -> Option<Fields> {
    let mut lines = vec![httparse::EMPTY_HEADER; MAX_FIELDS];
    let mut response = httparse::Response::new(&mut lines);
    response.parse(head).ok()?;
    let mut headers = HeaderMap::new();
    for line in response.headers {
        let name = HeaderName::from_bytes(line.name.as_bytes()).ok()?;
        headers.append(name, HeaderValue::from_bytes(line.value).ok()?);
    }
    Some(Fields::received(&headers, head))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn heads_are_found_however_the_bytes_are_cut() {
        let last = "HTTP/1.1 200 OK\nETag: 1\n\n";
        let all = format!("HTTP/1.1 103 Early Hints\r\nLINK: </a>\r\n\r\n\r\n{last}body\n\n");
        for size in 1..all.len() {
            let mut heads = Heads::default();
            all.as_bytes().chunks(size).for_each(|cut| heads.feed(cut));
            assert_eq!(heads.last(), last.as_bytes());
            assert_eq!(
                heads.take_interim().collect::<Vec<_>>(),
                [(
                    StatusCode::EARLY_HINTS,
                    Fields::from_iter([("LINK", "</a>")])
                )]
            );
        }
    }
}
