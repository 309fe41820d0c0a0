//! Opens a text file however it was saved: gzipped, with a byte-order mark, or in UTF-16.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Cursor, Read};
use std::path::Path;

use encoding_rs::{Encoding, UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;

use super::{invalid, show_size};

/// How many times its own size a gzipped file may expand to. Logs reach about 30, bombs 1,000.
const MAX_EXPANSION: u64 = 200;
/// What any gzipped file may expand to, whatever the ratio.
const FREE_EXPANSION_BYTES: u64 = 8 << 20;
/// The most that [`read_to_string`] holds.
const MAX_TEXT_BYTES: u64 = 16 << 20;

const NOT_TEXT: &[(&[u8], &str)] = &[
    (b"PK\x03\x04", "a zip archive or a workbook"),
    (b"\xd0\xcf\x11\xe0", "an Excel workbook"),
    (b"\x28\xb5\x2f\xfd", "compressed with zstd"),
    (b"\xfd7zXZ\0", "compressed with xz"),
    (b"BZh91AY", "compressed with bzip2"),
    (b"\x1f\x8b", "gzipped twice"),
    (b"\xff\xfe\0\0", "in UTF-32"),
    (b"\0\0\xfe\xff", "in UTF-32"),
    (b"{\\rtf", "rich text"),
];

type Source<'a> = Box<dyn Read + 'a>;

/// Opens a file, or standard input for `-`, as text without a byte-order mark.
///
/// UTF-16 becomes UTF-8, and other bytes pass unchanged. Errors leave the path to the caller.
pub fn open(path: &Path) -> io::Result<impl BufRead + use<>> {
    let source: Source<'static> = if path == Path::new("-") {
        Box::new(io::stdin())
    } else {
        Box::new(File::open(path)?)
    };
    decode(source)
}

/// Reads a small text file whole, as [`open`] does, with every line ending as `\n`.
pub fn read_to_string(path: &Path) -> io::Result<String> {
    let mut bytes = Vec::new();
    open(path)?
        .take(MAX_TEXT_BYTES + 1)
        .read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_TEXT_BYTES {
        let limit = show_size(MAX_TEXT_BYTES);
        return Err(invalid(format!(
            "it is over the file size limit of {limit}"
        )));
    }
    let text = String::from_utf8(bytes).map_err(|error| {
        let good = &error.as_bytes()[..error.utf8_error().valid_up_to()];
        let line = memchr::memchr_iter(b'\n', good).count() + 1;
        invalid(format!("line {line} is not UTF-8; save the file as UTF-8"))
    })?;
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

/// What [`open`] does, for any source of bytes.
fn decode<'a>(source: Source<'a>) -> io::Result<BufReader<Source<'a>>> {
    let (mut head, mut source) = peek(source)?;
    if head.starts_with(b"\x1f\x8b") {
        (head, source) = peek(Box::new(Gunzip::new(source)))?;
    }
    if let Some((_, kind)) = NOT_TEXT.iter().find(|(magic, _)| head.starts_with(magic)) {
        return Err(invalid(format!(
            "it is {kind}; give plain text in UTF-8 or UTF-16, gzipped or not"
        )));
    }
    let text = DecodeReaderBytesBuilder::new()
        .encoding(unmarked_utf16(&head))
        .bom_override(true)
        .utf8_passthru(true)
        .strip_bom(true)
        .build(source);
    Ok(BufReader::with_capacity(64 << 10, Box::new(text)))
}

/// The first bytes of `source`, and a source that still begins with them.
fn peek(mut source: Source<'_>) -> io::Result<(Vec<u8>, Source<'_>)> {
    let mut head = Vec::new();
    source.by_ref().take(8).read_to_end(&mut head)?;
    Ok((head.clone(), Box::new(Cursor::new(head).chain(source))))
}

/// UTF-16 without a mark shows as ASCII with every other byte zero.
fn unmarked_utf16(head: &[u8]) -> Option<&'static Encoding> {
    match head {
        [1..=127, 0, 1..=127, 0, ..] => Some(UTF_16LE),
        [0, 1..=127, 0, 1..=127, ..] => Some(UTF_16BE),
        _ => None,
    }
}

/// A gzip reader that stops at the expansion limit.
struct Gunzip<'a> {
    /// The `Take` never ends the input: its limit counts the compressed bytes.
    decoder: MultiGzDecoder<io::Take<Source<'a>>>,
    expanded: u64,
}

impl<'a> Gunzip<'a> {
    fn new(source: Source<'a>) -> Self {
        Self {
            decoder: MultiGzDecoder::new(source.take(u64::MAX)),
            expanded: 0,
        }
    }
}

impl Read for Gunzip<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = self
            .decoder
            .read(buffer)
            .map_err(|error| invalid(format!("the gzip data is damaged or cut short ({error})")))?;
        self.expanded += read as u64;
        let compressed = u64::MAX - self.decoder.get_ref().limit();
        if self.expanded > FREE_EXPANSION_BYTES.max(compressed.saturating_mul(MAX_EXPANSION)) {
            return Err(invalid(format!(
                "it is over the gzip expansion limit of {MAX_EXPANSION} times its size; \
                 if it is genuine, unpack it first"
            )));
        }
        Ok(read)
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    fn gzip(bytes: &[u8]) -> Vec<u8> {
        let mut encoder = flate2::write::GzEncoder::new(Vec::new(), Default::default());
        encoder.write_all(bytes).unwrap();
        encoder.finish().unwrap()
    }

    fn read(bytes: &[u8]) -> io::Result<String> {
        io::read_to_string(decode(Box::new(bytes))?)
    }

    #[test]
    fn every_encoding_gives_the_same_text() {
        let text = "key\n/café\n";
        let marked = format!("\u{feff}{text}");
        let mut forms = vec![text.as_bytes().to_vec(), marked.as_bytes().to_vec()];
        for text in [text, &marked] {
            forms.push(text.encode_utf16().flat_map(u16::to_le_bytes).collect());
            forms.push(text.encode_utf16().flat_map(u16::to_be_bytes).collect());
        }
        for form in forms {
            assert_eq!(read(&form).unwrap(), text);
            assert_eq!(read(&gzip(&form)).unwrap(), text);
        }
        assert_eq!(read(b"").unwrap(), "");
    }

    #[test]
    fn a_gzip_bomb_is_refused_by_name() {
        let bomb = gzip(&vec![b'\n'; 1 << 20]).repeat(1000);
        let error = io::copy(&mut decode(Box::new(&bomb[..])).unwrap(), &mut io::sink());
        assert!(error.unwrap_err().to_string().contains("expansion limit"));
    }

    #[test]
    fn what_is_not_text_is_named() {
        let whole = gzip(b"one\ntwo\nthree\n");
        for (bytes, cause) in [
            (&whole[..whole.len() - 6], "cut short"),
            (b"PK\x03\x04", "zip"),
        ] {
            assert!(read(bytes).unwrap_err().to_string().contains(cause));
        }
    }

    #[test]
    fn a_legacy_code_page_is_refused_with_its_line() {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, b"a\r\ncaf\xe9\r\n").unwrap();
        let error = read_to_string(file.path()).unwrap_err().to_string();
        assert!(error.starts_with("line 2 is not UTF-8"), "{error}");
    }
}
