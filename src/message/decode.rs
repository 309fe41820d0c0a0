//! Undoes a body's Content-Encoding as it is read.
//!
//! The work is done in short steps on the blocking pool, and no thread waits for input or for the
//! reader. Memory is one piece of input, one of output and the coding's window.

use std::io::{self, ErrorKind, Read};
use std::sync::Arc;

use bytes::{Buf, Bytes};
use flate2::read::{DeflateDecoder, MultiGzDecoder, ZlibDecoder};
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};
use parking_lot::Mutex;

use super::body::{Body, BoxError};
use super::list::list;

/// The most output of one step.
const PIECE: usize = 64 << 10;
/// 16 MiB, which is brotli's largest window and twice what RFC 9659 allows zstd.
const MAX_WINDOW_LOG: u32 = 24;
/// The most codings that may be applied on top of each other.
const MAX_LAYERS: usize = 3;

#[derive(Clone, Copy)]
enum Coding {
    Gzip,
    Deflate,
    Brotli,
    Zstd,
}

/// Whether [`decoded`] knows every coding in the value of a Content-Encoding field.
pub fn can_decode(codings: &[u8]) -> bool {
    layers(codings).is_some()
}

/// `body` without the codings that Content-Encoding lists, or `None` if one is unknown. The result
/// has no known length, and ends in an error if `body` is damaged or cut short.
pub fn decoded(body: Body, codings: &[u8]) -> Option<Body> {
    Some(layers(codings)?.into_iter().rev().fold(body, peel))
}

fn layers(codings: &[u8]) -> Option<Vec<Coding>> {
    let mut layers = Vec::new();
    for name in list(codings) {
        layers.push(match &name.to_ascii_lowercase()[..] {
            b"identity" => continue,
            b"gzip" | b"x-gzip" => Coding::Gzip,
            b"deflate" => Coding::Deflate,
            b"br" => Coding::Brotli,
            b"zstd" => Coding::Zstd,
            _ => return None,
        });
    }
    (layers.len() <= MAX_LAYERS).then_some(layers)
}

fn peel(body: Body, coding: Coding) -> Body {
    let decoding = Decoding {
        body,
        coding,
        input: Input::default(),
        decoder: None,
    };
    let pieces = futures_util::stream::try_unfold(decoding, Decoding::next);
    Body::stream(StreamBody::new(pieces))
}

type Decoder = Box<dyn Read + Send>;

struct Decoding {
    body: Body,
    coding: Coding,
    input: Input,
    /// Made once the first byte is there.
    decoder: Option<Decoder>,
}

impl Decoding {
    async fn next(mut self) -> Result<Option<(Frame<Bytes>, Self)>, BoxError> {
        let mut decoder = match self.decoder.take() {
            Some(decoder) => decoder,
            None => match self.refill().await? {
                Some(first) => self.open(first)?,
                None => return Ok(None),
            },
        };
        loop {
            let step = tokio::task::spawn_blocking(move || {
                let mut piece = vec![0; PIECE];
                let read = decoder.read(&mut piece);
                piece.truncate(*read.as_ref().unwrap_or(&0));
                (decoder, read.map(|_| piece))
            });
            let piece;
            (decoder, piece) = step.await?;
            match piece {
                Ok(piece) if piece.is_empty() => return Ok(None),
                Ok(piece) => {
                    self.decoder = Some(decoder);
                    return Ok(Some((Frame::data(piece.into()), self)));
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => drop(self.refill().await?),
                Err(error) => return Err(error.into()),
            }
        }
    }

    /// Hands the next bytes of the body to the decoder. Returns the first, or `None` at the end.
    async fn refill(&mut self) -> Result<Option<u8>, BoxError> {
        while let Some(frame) = self.body.frame().await {
            if let Ok(data) = frame?.into_data()
                && let Some(&first) = data.first()
            {
                *self.input.0.lock() = Some(data);
                return Ok(Some(first));
            }
        }
        *self.input.0.lock() = None;
        Ok(None)
    }

    fn open(&self, first: u8) -> io::Result<Decoder> {
        let input = self.input.clone();
        Ok(match self.coding {
            Coding::Gzip => Box::new(MultiGzDecoder::new(input)),
            // Some servers leave out the zlib header, whose low four bits are 8. Browsers allow it.
            Coding::Deflate if first & 0x0f == 8 => Box::new(ZlibDecoder::new(input)),
            Coding::Deflate => Box::new(DeflateDecoder::new(input)),
            // This byte opens "large window" brotli, which is not `br` and may ask for 1 GiB.
            Coding::Brotli if first == 0x11 => return Err(ErrorKind::InvalidData.into()),
            Coding::Brotli => Box::new(brotli_decompressor::Decompressor::new(input, PIECE)),
            Coding::Zstd => {
                let mut decoder = zstd::Decoder::new(input)?;
                decoder.window_log_max(MAX_WINDOW_LOG)?;
                Box::new(decoder)
            }
        })
    }
}

/// The bytes that the decoder has yet to take. `None` once the body has ended.
#[derive(Clone, Default)]
struct Input(Arc<Mutex<Option<Bytes>>>);

impl Read for Input {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match &mut *self.0.lock() {
            None => Ok(0),
            Some(bytes) if bytes.is_empty() => Err(ErrorKind::WouldBlock.into()),
            Some(bytes) => bytes.reader().read(buffer),
        }
    }
}

#[cfg(test)]
mod tests {
    use flate2::Compression;
    use flate2::read::{DeflateEncoder, GzEncoder, ZlibEncoder};

    use super::*;

    fn all(mut reader: impl Read) -> Vec<u8> {
        let mut bytes = Vec::new();
        reader.read_to_end(&mut bytes).unwrap();
        bytes
    }

    /// A text of several pieces, and that text in each coding.
    fn samples() -> (Vec<u8>, Vec<(&'static str, Vec<u8>)>) {
        let (text, level) = (b"pannier ".repeat(20_000), Compression::default());
        let gzip = all(GzEncoder::new(&text[..], level));
        let coded = vec![
            ("deflate", all(ZlibEncoder::new(&text[..], level))),
            ("deflate", all(DeflateEncoder::new(&text[..], level))),
            ("br", BROTLI.to_vec()),
            ("zstd", zstd::encode_all(&text[..], 3).unwrap()),
            ("gzip, zstd", zstd::encode_all(&gzip[..], 3).unwrap()),
            ("GZIP", gzip),
        ];
        (text, coded)
    }

    /// The sample's text, from Node's `zlib.brotliCompressSync`.
    const BROTLI: &[u8] = b"\x5b\xff\x70\x82\xdf\x91\x3a\xf5\xb9\x0b\x57\x61\x70\x59\xe6\x26\x97\x20\x69\x6e\xf1\x5b\x38\x40\x16\x4d\xa0\xce\x00";

    async fn decode(coded: &[u8], coding: &str, chunk: usize) -> Result<Bytes, BoxError> {
        let frame = |it| Ok::<_, BoxError>(Frame::data(Bytes::copy_from_slice(it)));
        let frames: Vec<_> = coded.chunks(chunk).map(frame).collect();
        let body = Body::stream(StreamBody::new(futures_util::stream::iter(frames)));
        let plain = decoded(body, coding.as_bytes()).unwrap();
        Ok(plain.collect().await?.to_bytes())
    }

    #[tokio::test]
    async fn each_coding_is_undone_however_the_body_is_cut() {
        let (text, samples) = samples();
        for (coding, coded) in samples {
            for chunk in [1, 7, usize::MAX] {
                let plain = decode(&coded, coding, chunk).await;
                assert!(plain.expect(coding) == text, "{coding} by {chunk}");
            }
        }
    }

    #[tokio::test]
    async fn a_body_that_is_cut_short_ends_in_an_error() {
        for (coding, coded) in samples().1 {
            let half = &coded[..coded.len() / 2];
            assert!(decode(half, coding, 7).await.is_err(), "{coding}");
        }
    }

    #[test]
    fn unknown_codings_and_towers_of_them_are_refused() {
        assert!(can_decode(b"") && can_decode(b"identity"));
        assert!(!can_decode(b"gzip, compress") && !can_decode(b"br, br, br, br"));
    }
}
