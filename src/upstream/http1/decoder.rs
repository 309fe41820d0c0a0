//! Takes a response's body out of the bytes that follow its head. No I/O happens here.

use bytes::{Buf, Bytes, BytesMut};
use http::{HeaderMap, HeaderName, HeaderValue};
use http_body::Frame;
use httparse::Status;

use super::head::{Length, end_of_lines, malformed};
use crate::upstream::error::Kind;
use crate::upstream::options::MAX_FIELDS;

/// The most bytes in the line that starts a chunk, with its extensions.
const MAX_SIZE_LINE: usize = 16 << 10;

/// What comes next.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Decoder {
    /// The body's last bytes: this many, and at least one.
    Rest(u64),
    UntilClose,
    ChunkSize,
    /// This many bytes of a chunk, and at least one.
    Chunk(u64),
    /// The line end after a chunk.
    ChunkEnd,
    /// The trailers or the empty line, of which this many bytes have been searched for their end.
    Trailers(usize),
    Done,
}

impl Decoder {
    pub fn new(length: Length) -> Self {
        match length {
            Length::Exact(0) => Self::Done,
            Length::Exact(length) => Self::Rest(length),
            Length::Chunked => Self::ChunkSize,
            Length::UntilClose => Self::UntilClose,
        }
    }

    pub fn remaining(self) -> Option<u64> {
        match self {
            Self::Rest(length) => Some(length),
            Self::Done => Some(0),
            _ => None,
        }
    }

    /// Takes the next frame from `input`. With `None`, the body is done or more input is needed.
    pub fn next(&mut self, input: &mut BytesMut) -> Result<Option<Frame<Bytes>>, Kind> {
        while !input.is_empty() {
            match *self {
                Self::Done => break,
                Self::UntilClose => return Ok(Some(Frame::data(input.split().freeze()))),
                Self::Rest(left) => return Ok(self.data(input, left, Self::Rest, Self::Done)),
                Self::Chunk(left) => {
                    return Ok(self.data(input, left, Self::Chunk, Self::ChunkEnd));
                }
                Self::ChunkSize => match take_chunk_size(input)? {
                    None => break,
                    Some(0) => *self = Self::Trailers(0),
                    Some(size) => *self = Self::Chunk(size),
                },
                Self::ChunkEnd | Self::Trailers(_) if input[..] == *b"\r" => break,
                Self::ChunkEnd | Self::Trailers(_) if input.starts_with(b"\r\n") => {
                    input.advance(2);
                    *self = match *self {
                        Self::ChunkEnd => Self::ChunkSize,
                        _ => Self::Done,
                    };
                }
                Self::ChunkEnd => return Err(bad_chunk("is not of its stated size")),
                Self::Trailers(searched) => return self.trailers(input, searched),
            }
        }
        Ok(None)
    }

    /// The backend has closed the connection.
    pub fn end_of_input(&mut self) -> Result<(), Kind> {
        match self {
            Self::UntilClose | Self::Done => *self = Self::Done,
            _ => return Err(Kind::ended_early()),
        }
        Ok(())
    }

    fn data(
        &mut self,
        input: &mut BytesMut,
        left: u64,
        more: fn(u64) -> Self,
        after: Self,
    ) -> Option<Frame<Bytes>> {
        let taken = left.min(input.len() as u64);
        *self = match left - taken {
            0 => after,
            left => more(left),
        };
        Some(Frame::data(input.split_to(taken as usize).freeze()))
    }

    fn trailers(
        &mut self,
        input: &mut BytesMut,
        searched: usize,
    ) -> Result<Option<Frame<Bytes>>, Kind> {
        if matches!(input.first(), Some(b'\r' | b'\n')) {
            return Err(malformed(httparse::Error::NewLine));
        }
        let Some(end) = end_of_lines(input, searched)? else {
            *self = Self::Trailers(input.len());
            return Ok(None);
        };
        let (bytes, mut trailers) = (input.split_to(end), HeaderMap::new());
        // A lone LF may end a line in a head, but not here, where others would see a different end.
        if memchr::memchr_iter(b'\n', &bytes).any(|at| !bytes[..at].ends_with(b"\r")) {
            return Err(malformed(httparse::Error::NewLine));
        }
        let mut lines = vec![httparse::EMPTY_HEADER; MAX_FIELDS];
        let parsed = httparse::parse_headers(&bytes, &mut lines).map_err(malformed)?;
        let Status::Complete((_, lines)) = parsed else {
            return Err(malformed(httparse::Error::NewLine));
        };
        for line in lines {
            let name = HeaderName::from_bytes(line.name.as_bytes());
            if let (Ok(name), Ok(value)) = (name, HeaderValue::from_bytes(line.value)) {
                trailers.append(name, value);
            }
        }
        *self = Self::Done;
        Ok(Some(Frame::trailers(trailers)))
    }
}

/// Takes the line that starts a chunk, once it is whole.
fn take_chunk_size(input: &mut BytesMut) -> Result<Option<u64>, Kind> {
    let within = &input[..input.len().min(MAX_SIZE_LINE)];
    let line = match memchr::memchr(b'\n', within) {
        Some(end) => &within[..=end],
        None if within.len() == MAX_SIZE_LINE => {
            return Err(bad_chunk("has too long a first line"));
        }
        None => return Ok(None),
    };
    match httparse::parse_chunk_size(line) {
        // httparse reads an empty line as zero, which would make a broken body look whole.
        Ok(Status::Complete((length, size))) if line[0].is_ascii_hexdigit() => {
            input.advance(length);
            Ok(Some(size))
        }
        _ => Err(bad_chunk("does not start with its size")),
    }
}

fn bad_chunk(fault: &str) -> Kind {
    Kind::Protocol(format!("a chunk {fault}"))
}
