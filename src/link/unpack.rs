//! Reads a packed body, which is untrusted. It gives out a frame's bytes only once their checksum
//! holds, and the last frame's only once the digest of the whole does.

use std::io::Read;

use bytes::Bytes;
use ring::digest::{Context, SHA256};
use zstd::zstd_safe::{DCtx, find_frame_compressed_size, get_frame_content_size};

use super::field::{Coding, Packing};
use super::{DCZ_MAGIC, FRAME_BYTES, MAX_BODY_BYTES};

const DCZ_HEADER_BYTES: usize = DCZ_MAGIC.len() + 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Corrupt {
    #[error("the packed body passes its stated size or a limit")]
    TooLarge,
    #[error("the delta is against a version that is not held")]
    LostBase,
    #[error("the packed body is damaged")]
    Damaged,
    #[error("the unpacked body does not have its stated digest")]
    WrongDigest,
}

pub struct Unpacker {
    packing: Packing,
    base: Bytes,
    /// Packed bytes that have arrived and are not yet read.
    pending: Vec<u8>,
    /// Packed bytes that have yet to arrive.
    awaited: u64,
    /// Bytes of the body that have yet to be given out.
    left: u64,
    digest: Context,
}

impl Unpacker {
    /// `base` is the body that was offered as one, if any was.
    pub fn new(packing: Packing, base: Option<Bytes>) -> Result<Self, Corrupt> {
        if packing.length > MAX_BODY_BYTES || packing.size >= packing.length {
            return Err(Corrupt::TooLarge);
        }
        let base = match packing.coding {
            Coding::Dcz => base.ok_or(Corrupt::LostBase)?,
            Coding::Zstd => Bytes::new(),
        };
        Ok(Self {
            packing,
            base,
            pending: Vec::new(),
            awaited: packing.size,
            left: packing.length,
            digest: Context::new(&SHA256),
        })
    }

    /// The whole body has been given out, and had the right digest.
    pub fn is_done(&self) -> bool {
        self.left == 0
    }

    pub fn push(&mut self, packed: &[u8]) -> Result<(), Corrupt> {
        self.awaited = (self.awaited.checked_sub(packed.len() as u64)).ok_or(Corrupt::TooLarge)?;
        self.pending.extend_from_slice(packed);
        Ok(())
    }

    /// [`Self::read_frame`] needs more to be pushed first.
    pub fn wants_more(&self) -> bool {
        // No sound frame is that long, so reading it will fail.
        let is_overlong = self.pending.len() > 2 * FRAME_BYTES;
        self.awaited > 0
            && (self.packing.coding == Coding::Dcz
                || (!is_overlong && find_frame_compressed_size(&self.pending).is_err()))
    }

    /// The next stretch of the body. It keeps a core busy: call it on a blocking thread.
    pub fn read_frame(&mut self) -> Result<Bytes, Corrupt> {
        let (start, most) = match self.packing.coding {
            Coding::Zstd => (0, self.left.min(FRAME_BYTES as u64)),
            Coding::Dcz => (self.check_dcz_header()?, self.left),
        };
        let rest = &self.pending[start..];
        let size = find_frame_compressed_size(rest).map_err(|_| Corrupt::Damaged)?;
        let content = decode(&rest[..size], &self.base, most)?;
        self.pending.drain(..start + size);
        self.digest.update(&content);
        let left = self.left - content.len() as u64;
        if left > 0 && self.packing.coding == Coding::Dcz {
            return Err(Corrupt::Damaged);
        }
        if left == 0 && self.digest.clone().finish().as_ref() != self.packing.digest.0 {
            return Err(Corrupt::WrongDigest);
        }
        self.left = left;
        Ok(content.into())
    }

    /// Returns the header's length.
    fn check_dcz_header(&self) -> Result<usize, Corrupt> {
        let header = self.pending.get(..DCZ_HEADER_BYTES);
        let named = header.and_then(|header| header.strip_prefix(&DCZ_MAGIC));
        match named.ok_or(Corrupt::Damaged)? == super::Digest::of(&self.base).0 {
            true => Ok(DCZ_HEADER_BYTES),
            false => Err(Corrupt::LostBase),
        }
    }
}

/// Decodes in one step into a buffer of the stated size, so the frame's window takes no memory.
fn decode(frame: &[u8], base: &[u8], most: u64) -> Result<Vec<u8>, Corrupt> {
    // RFC 8878 §3.1.1.1.1.
    let has_checksum = frame.get(4).is_some_and(|descriptor| descriptor & 4 != 0);
    let length = match get_frame_content_size(frame) {
        Ok(Some(length)) if length > most => return Err(Corrupt::TooLarge),
        Ok(Some(length @ 1..)) if has_checksum => length as usize,
        _ => return Err(Corrupt::Damaged),
    };
    let mut content = vec![0; length];
    let mut context = DCtx::try_create().ok_or(Corrupt::TooLarge)?;
    context.ref_prefix(base).map_err(|_| Corrupt::Damaged)?;
    match context.decompress(&mut content[..], frame) {
        Ok(written) if written == length => Ok(content),
        _ => Err(Corrupt::Damaged),
    }
}

/// Decodes a message in the content coding `zstd`, if it has at most `most` bytes.
pub fn unpack_message(packed: &[u8], most: usize) -> Result<Vec<u8>, Corrupt> {
    let mut message = Vec::new();
    let read = zstd::Decoder::with_buffer(packed).and_then(|mut decoder| {
        // RFC 9659: the content coding's window is at most 8 MiB.
        decoder.window_log_max(23)?;
        decoder.take(most as u64 + 1).read_to_end(&mut message)
    });
    match read {
        Ok(length) if length <= most => Ok(message),
        Ok(_) => Err(Corrupt::TooLarge),
        Err(_) => Err(Corrupt::Damaged),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::link::{Digest, Packed, pack, pack_message};

    fn noise(seed: u64, length: usize) -> Vec<u8> {
        let mut bytes = vec![0; length];
        fastrand::Rng::with_seed(seed).fill(&mut bytes);
        bytes
    }

    fn describe(body: &[u8], packed: &Packed) -> Packing {
        Packing {
            coding: packed.coding,
            length: body.len() as u64,
            size: packed.bytes.len() as u64,
            digest: Digest::of(body),
        }
    }

    /// What was given out, and how reading ended.
    fn read(
        packing: Packing,
        packed: &[u8],
        base: Option<&[u8]>,
    ) -> (Vec<u8>, Result<(), Corrupt>) {
        let (mut body, mut chunks) = (Vec::new(), packed.chunks(1000));
        let base = base.map(Bytes::copy_from_slice);
        let end = Unpacker::new(packing, base).and_then(|mut unpacker| {
            while !unpacker.is_done() {
                match unpacker.wants_more() {
                    true => unpacker.push(chunks.next().ok_or(Corrupt::Damaged)?)?,
                    false => body.extend(unpacker.read_frame()?),
                }
            }
            Ok(())
        });
        (body, end)
    }

    #[test]
    fn a_small_edit_of_a_large_body_makes_a_small_delta() {
        let old = noise(1, 3 << 20);
        let new = [&old[..1 << 20], b"patched", &old[1 << 20..]].concat();
        let packed = pack(&new, Some(&old)).unwrap();
        assert!(packed.bytes.len() < 600, "{}", packed.bytes.len());
        assert_eq!(
            packed.bytes[..40],
            [&DCZ_MAGIC[..], &Digest::of(&old).0].concat()
        );
        let packing = describe(&new, &packed);
        assert!(read(packing, &packed.bytes, Some(&old)) == (new.clone(), Ok(())));
        for other in [None, Some(&new[..])] {
            assert_eq!(
                read(packing, &packed.bytes, other).1,
                Err(Corrupt::LostBase)
            );
        }
    }

    #[test]
    fn what_does_not_shrink_is_not_packed() {
        assert!(pack(&noise(1, 50_000), None).is_none());
        assert!(pack(&noise(1, 50_000), Some(&noise(2, 50_000))).is_none());
    }

    #[test]
    fn no_flipped_bit_brings_out_a_wrong_byte() {
        let old = noise(1, 100).repeat(6_000);
        let new = [&old[..], b"more"].concat();
        for base in [None, Some(&old[..])] {
            let packed = pack(&new, base).unwrap();
            for at in 0..packed.bytes.len() {
                let mut damaged = packed.bytes.to_vec();
                damaged[at] ^= 1 << (at % 8);
                let (given, end) = read(describe(&new, &packed), &damaged, base);
                assert!(new.starts_with(&given), "byte {at}");
                assert_eq!(end.is_ok(), given.len() == new.len(), "byte {at}");
            }
        }
    }

    #[test]
    fn a_body_is_refused_past_its_stated_length_or_under_another_digest() {
        let body = vec![7; 100_000];
        let packed = pack(&body, None).unwrap();
        let honest = describe(&body, &packed);
        let digest = Digest::of(b"");
        for (packing, fault) in [
            (
                Packing {
                    length: 99_999,
                    ..honest
                },
                Corrupt::TooLarge,
            ),
            (
                Packing {
                    length: MAX_BODY_BYTES + 1,
                    ..honest
                },
                Corrupt::TooLarge,
            ),
            (Packing { digest, ..honest }, Corrupt::WrongDigest),
        ] {
            assert_eq!(read(packing, &packed.bytes, None), (Vec::new(), Err(fault)));
        }
        let message = pack_message(&body).unwrap();
        assert_eq!(unpack_message(&message, 99_999), Err(Corrupt::TooLarge));
        assert_eq!(unpack_message(&message, 100_000), Ok(body));
    }
}
