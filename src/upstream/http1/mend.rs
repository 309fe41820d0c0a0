//! Makes the field lines of a malformed response head well-formed.
//!
//! Browsers accept such heads, so they are not refused. Nor is a bad line simply left out: without
//! its `Cache-Control: private` or its Vary, a response would be misused.

use http::{HeaderName, HeaderValue};

use crate::upstream::error::Kind;

/// `head` with folded lines joined, spaces for control characters, and no line that names no field.
#[cold]
pub(super) fn mend(head: &[u8]) -> Result<Vec<u8>, Kind> {
    let lines = head.split(|&byte| byte == b'\n');
    let mut lines = lines
        .map(|line| line.strip_suffix(b"\r").unwrap_or(line))
        .filter(|line| !line.is_empty());
    let mut mended = [lines.next().unwrap_or_default(), b"\r\n"].concat();
    for line in unfolded(lines) {
        // Others take these for the end of a line, and so may see other fields.
        if memchr::memchr2(b'\r', 0, &line).is_some() {
            return Err(Kind::Protocol("a NUL or a lone CR in a field".into()));
        }
        let field = match well_formed(&line) {
            Some(field) => field,
            None => repaired(&line)?,
        };
        mended.extend(field);
    }
    mended.extend(b"\r\n");
    Ok(mended)
}

fn is_blank(byte: &u8) -> bool {
    matches!(byte, b' ' | b'\t')
}

/// Joins each line that starts with a blank to the one before (RFC 9112 §5.2).
fn unfolded<'a>(lines: impl Iterator<Item = &'a [u8]>) -> Vec<Vec<u8>> {
    let mut joined: Vec<Vec<u8>> = Vec::new();
    for line in lines {
        match (line.first(), joined.last_mut()) {
            (Some(first), Some(folded)) if is_blank(first) => {
                while folded.pop_if(|byte| is_blank(byte)).is_some() {}
                folded.push(b' ');
                folded.extend(line.iter().skip_while(|byte| is_blank(byte)));
            }
            _ => joined.push(line.into()),
        }
    }
    joined
}

/// The line with its line end, if its only fault is blanks before its colon.
fn well_formed(line: &[u8]) -> Option<Vec<u8>> {
    let (name, rest) = line.split_at(memchr::memchr(b':', line)?);
    let padding = name.iter().rev().take_while(|byte| is_blank(byte));
    let name = &name[..name.len() - padding.count()];
    HeaderName::from_bytes(name).ok()?;
    HeaderValue::from_bytes(rest).ok()?;
    Some([name, rest, b"\r\n"].concat())
}

/// The line with spaces for its control characters, or nothing if it is still malformed. It fails if
/// the line may be about the body's length, which the backend and the proxy could see differently.
fn repaired(line: &[u8]) -> Result<Vec<u8>, Kind> {
    let name = line.split(|&byte| byte == b':').next().unwrap_or_default();
    let letters = name.iter().filter(|byte| byte.is_ascii_alphabetic());
    let letters: Vec<u8> = letters.map(u8::to_ascii_lowercase).collect();
    if letters.starts_with(b"contentlength") || letters.starts_with(b"transferencoding") {
        return Err(Kind::Protocol(
            "a malformed field about the body's length".into(),
        ));
    }
    let blank = |&byte: &u8| if byte.is_ascii_control() { b' ' } else { byte };
    let line: Vec<u8> = line.iter().map(blank).collect();
    let field = well_formed(line.trim_ascii_start());
    tracing::debug!(is_kept = field.is_some(), "a response field is malformed");
    Ok(field.unwrap_or_default())
}
