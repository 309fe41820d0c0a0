//! Follows the requests on an HTTP/1 connection, ahead of hyper, to tell their heads from their bodies
//! and to note their [`Spellings`]. It refuses nothing, since that is hyper's job: where the framing
//! is in any doubt, it stops following for the rest of the connection.

use super::spelling::{Speller, Spellings};

/// The place in a stream of requests.
pub struct Framing {
    next: Next,
    /// The bytes of the current head so far.
    head_length: usize,
    max_head: usize,
    speller: Speller,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Next {
    RequestLine,
    /// A field, or the empty line before a body of this length.
    Field(u64),
    /// A field, or the empty line before a chunked body.
    FieldBeforeChunks,
    /// This many bytes of a body.
    Body(u64),
    ChunkSize,
    /// This many bytes of a chunk and its line end.
    Chunk(u64),
    Trailer,
    Unknown,
}

impl Framing {
    /// hyper refuses a head of more than `max_head` bytes.
    pub fn new(max_head: usize) -> Self {
        Self {
            next: Next::RequestLine,
            head_length: 0,
            max_head,
            speller: Speller::default(),
        }
    }

    pub fn spellings(&self) -> Spellings {
        self.speller.spellings.clone()
    }

    /// Whether the last request is known to have come whole.
    pub fn is_between_requests(&self) -> bool {
        self.next == Next::RequestLine
    }

    /// The connection no longer speaks HTTP.
    pub fn stop(&mut self) {
        self.next = Next::Unknown;
    }

    /// Moves past `bytes`, and returns how many it has passed. It stops only before an unfinished
    /// line, or a request line that `holds_back`.
    pub fn pass(&mut self, bytes: &[u8], holds_back: impl Fn(&[u8]) -> bool) -> usize {
        let mut rest = bytes;
        while let [first, ..] = *rest {
            let length = match self.next {
                Next::Unknown => rest.len(),
                Next::Body(left) => self.take_data(rest, left, Next::Body, Next::RequestLine),
                Next::Chunk(left) => self.take_data(rest, left, Next::Chunk, Next::ChunkSize),
                next => match memchr::memchr(b'\n', rest) {
                    Some(end) if next == Next::RequestLine && holds_back(&rest[..end]) => {
                        break;
                    }
                    Some(end) => {
                        self.take_line(&rest[..=end]);
                        end + 1
                    }
                    // hyper refuses a TLS hello or too long a head without waiting for the rest.
                    None if (first.is_ascii_control() && first != b'\r')
                        || self.head_length + rest.len() >= self.max_head =>
                    {
                        self.next = Next::Unknown;
                        rest.len()
                    }
                    None => break,
                },
            };
            rest = &rest[length..];
        }
        bytes.len() - rest.len()
    }

    fn take_data(&mut self, bytes: &[u8], left: u64, more: fn(u64) -> Next, after: Next) -> usize {
        let taken = left.min(bytes.len() as u64);
        self.next = match left - taken {
            0 => after,
            left => more(left),
        };
        taken as usize
    }

    /// Moves past a whole line, with its line end.
    pub fn take_line(&mut self, line: &[u8]) {
        let is_empty = matches!(line, b"\r\n" | b"\n");
        self.head_length += line.len();
        match self.next {
            Next::Field(_) | Next::FieldBeforeChunks if is_empty => self.speller.end_head(),
            Next::Field(_) | Next::FieldBeforeChunks => self.speller.add_line(line),
            _ => {}
        }
        self.next = match self.next {
            _ if self.head_length > self.max_head => Next::Unknown,
            Next::RequestLine if is_empty => Next::RequestLine,
            // A tunnel's first bytes may come with its CONNECT.
            Next::RequestLine if line.starts_with(b"CONNECT ") => Next::Unknown,
            Next::RequestLine => Next::Field(0),
            Next::Field(0) if is_empty => Next::RequestLine,
            Next::Field(length) if is_empty => Next::Body(length),
            Next::Field(length) => after_field(line, length),
            Next::FieldBeforeChunks if is_empty => Next::ChunkSize,
            Next::FieldBeforeChunks => Next::FieldBeforeChunks,
            Next::ChunkSize | Next::Trailer if !line.ends_with(b"\r\n") => Next::Unknown,
            Next::ChunkSize => after_chunk_size(line),
            Next::Trailer if is_empty => Next::RequestLine,
            Next::Trailer => Next::Trailer,
            Next::Body(_) | Next::Chunk(_) | Next::Unknown => Next::Unknown,
        };
        if !matches!(self.next, Next::Field(_) | Next::FieldBeforeChunks) {
            self.head_length = 0;
        }
    }
}

/// hyper ends the connection on lengths that differ, and on any last coding but chunked.
fn after_field(line: &[u8], length: u64) -> Next {
    let value_of = |name: &[u8]| {
        let (start, value) = line.split_at_checked(name.len())?;
        (start.last() == Some(&b':') && start.eq_ignore_ascii_case(name)).then_some(value)
    };
    if let Some(value) = value_of(b"content-length:") {
        number(value, 10).map_or(Next::Unknown, Next::Field)
    } else if value_of(b"transfer-encoding:").is_some() {
        Next::FieldBeforeChunks
    } else {
        Next::Field(length)
    }
}

fn after_chunk_size(line: &[u8]) -> Next {
    let before_extensions = line.split(|&byte| byte == b';').next();
    match before_extensions.and_then(|digits| number(digits, 16)) {
        Some(0) => Next::Trailer,
        Some(size) => size.checked_add(2).map_or(Next::Unknown, Next::Chunk),
        None => Next::Unknown,
    }
}

fn number(digits: &[u8], radix: u32) -> Option<u64> {
    let digits = str::from_utf8(digits.trim_ascii()).ok()?;
    u64::from_str_radix(digits, radix).ok()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::message::Spelling;

    #[test]
    fn each_pipelined_request_has_its_own_spelling_and_none_from_a_body() {
        let sent = "PUT / HTTP/1.1\r\nx-ID: 1\r\nContent-Length: 11\r\n\r\nX-iD: 2\r\n\r\n\
            GET / HTTP/1.1\r\nX-Id: 3\r\n\r\nGET / HTTP/1.1\r\nx-idea: 4\r\nX-ID: 4\r\n\r\n";
        let mut framing = Framing::new(999);
        assert_eq!(framing.pass(sent.as_bytes(), |_| false), sent.len());
        for expected in [b"x-ID", b"X-Id", b"X-ID", b"X-Id"] {
            let (mut request, mut name) = (http::Request::new(()), *b"x-id");
            framing.spellings().attach(&mut request);
            Spelling::apply(request.extensions().get(), &mut name);
            assert_eq!(&name, expected);
        }
    }
}
