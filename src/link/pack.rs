//! Makes a body small. The effort falls as the size rises, so that packing takes less time than it
//! saves on a slow link. These functions keep a core busy: call them on a blocking thread.

use bytes::Bytes;
use zstd::zstd_safe::{CCtx, CParameter, compress_bound};

use super::digest::Digest;
use super::field::Coding;
use super::{DCZ_MAGIC, FRAME_BYTES};

/// What the fields that describe a packing take, which it must save to be of use.
const FIELD_BYTES: usize = 150;
const QUICK_LEVEL: i32 = 3;
/// A delta this small is not worth another attempt.
const TINY_DELTA_BYTES: usize = 800;
/// A larger delta must be clearly smaller than the `zstd` form, which can be read as it arrives.
const SMALL_DELTA_BYTES: usize = 64 << 10;

#[derive(Clone, Debug)]
pub struct Packed {
    pub coding: Coding,
    pub bytes: Bytes,
}

/// `body` as a delta against `base` or compressed, or `None` if neither saves enough.
pub fn pack(body: &[u8], base: Option<&[u8]>) -> Option<Packed> {
    let packed = |coding, bytes: Vec<u8>| {
        let is_worthwhile = bytes.len() + FIELD_BYTES + body.len() / 50 < body.len();
        let bytes = bytes.into_boxed_slice().into();
        is_worthwhile.then_some(Packed { coding, bytes })
    };
    let quick_delta = base.and_then(|base| delta(body, base, QUICK_LEVEL));
    // Even unchanged content takes a dozen bytes for each block of 128 KiB.
    let tiny = (TINY_DELTA_BYTES + body.len() / 10_000).min(body.len() / 20);
    if quick_delta.as_ref().is_some_and(|it| it.len() <= tiny) {
        return packed(Coding::Dcz, quick_delta?);
    }
    let quick = frames(body, QUICK_LEVEL)?;
    let is_better = |delta: &Vec<u8>| match delta.len() {
        small @ ..=SMALL_DELTA_BYTES => small < quick.len() / 20 * 19,
        large => large < quick.len() / 4 * 3,
    };
    if let Some((quick_delta, base)) = quick_delta.filter(is_better).zip(base) {
        let thorough = match body.len() + base.len() {
            size if size <= 3 << 20 => delta(body, base, 19),
            size if size <= 16 << 20 || quick_delta.len() <= 1 << 20 => delta(body, base, 9),
            _ => None,
        };
        return packed(
            Coding::Dcz,
            thorough
                .into_iter()
                .chain([quick_delta])
                .min_by_key(Vec::len)?,
        );
    }
    let quick = packed(Coding::Zstd, quick)?;
    match body.len() {
        size if size <= 1 << 20 => packed(Coding::Zstd, frames(body, 16)?),
        size if size <= 8 << 20 => packed(Coding::Zstd, frames(body, 9)?),
        _ => Some(quick),
    }
}

/// A message of the hint protocol in the content coding `zstd`, if that makes it smaller.
pub fn pack_message(message: &[u8]) -> Option<Vec<u8>> {
    const FIELD: &str = "Content-Encoding: zstd\r\n";
    frame(message, QUICK_LEVEL, None).filter(|packed| packed.len() + FIELD.len() < message.len())
}

fn frames(body: &[u8], level: i32) -> Option<Vec<u8>> {
    let mut packed = Vec::new();
    for part in body.chunks(FRAME_BYTES) {
        packed.extend(frame(part, level, None)?);
    }
    Some(packed)
}

fn delta(body: &[u8], base: &[u8], level: i32) -> Option<Vec<u8>> {
    let delta = frame(body, level, Some(base))?;
    Some([&DCZ_MAGIC[..], &Digest::of(base).0, &delta].concat())
}

/// One frame, with its content's size and checksum. `None` only if memory has run out.
fn frame(content: &[u8], level: i32, base: Option<&[u8]>) -> Option<Vec<u8>> {
    let mut context = CCtx::try_create()?;
    let mut parameters = vec![
        CParameter::CompressionLevel(level),
        CParameter::ChecksumFlag(true),
    ];
    if let Some(base) = base {
        // The window must reach from the end of the content back to the start of the base.
        let window = (base.len() + content.len()).next_power_of_two().ilog2();
        parameters.push(CParameter::WindowLog(window.max(10)));
        parameters.push(CParameter::EnableLongDistanceMatching(true));
    }
    for parameter in parameters {
        context.set_parameter(parameter).ok()?;
    }
    if let Some(base) = base {
        context.ref_prefix(base).ok()?;
    }
    let mut packed = Vec::with_capacity(compress_bound(content.len()));
    context.compress2(&mut packed, content).ok()?;
    Some(packed)
}
