//! A body in a form that cannot run: text, an image's bytes for a canvas, or a hex dump, always
//! inside JSON. The admin port never serves a body under its own type.

use base64::Engine;
use bytes::Bytes;
use encoding_rs::{Encoding, UTF_8};
use http_body_util::BodyExt;
use serde::Serialize;

use crate::message::{Body, Fields, decoded};

/// Also the most that is read of any body, and that one is expanded to.
pub const MAX_IMAGE_BYTES: usize = 2 << 20;
const MAX_TEXT_BYTES: usize = 64 << 10;
const MAX_HEX_BYTES: usize = 256;

#[derive(Debug, Serialize)]
pub struct Preview {
    kind: Kind,
    /// The text, the image in base64, or the dump.
    content: String,
    content_type: Option<String>,
    /// It is only the start of the body.
    is_cut: bool,
}

#[derive(Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
enum Kind {
    Text,
    Image,
    Binary,
}

impl Preview {
    /// `start` begins a body of `length` bytes.
    pub async fn of(fields: &Fields, start: Vec<u8>, length: u64) -> Self {
        let is_whole = start.len() as u64 == length;
        let start = Bytes::from(start);
        let body = expanded(fields, start.clone()).await.unwrap_or(start);
        let is_whole = is_whole && body.len() <= MAX_IMAGE_BYTES;
        let content_type = fields.text("content-type");
        let (kind, content, shown) = if is_whole && is_raster_image(&body) {
            let encoded = base64::engine::general_purpose::STANDARD.encode(&body);
            (Kind::Image, encoded, body.len())
        } else if let Some(text) = text(&body[..body.len().min(MAX_TEXT_BYTES)], content_type) {
            (Kind::Text, text, MAX_TEXT_BYTES)
        } else {
            let dump = hex_dump(&body[..body.len().min(MAX_HEX_BYTES)]);
            (Kind::Binary, dump, MAX_HEX_BYTES)
        };
        Self {
            kind,
            content,
            content_type: content_type.map(str::to_owned),
            is_cut: !is_whole || body.len() > shown,
        }
    }
}

/// As much as `start` yields with its content codings undone; `None` if that is nothing.
async fn expanded(fields: &Fields, start: Bytes) -> Option<Bytes> {
    let codings: Vec<_> = fields.all("content-encoding").collect();
    let mut decoding = decoded(Body::Whole(start), &codings.join(&b','))?;
    let mut body = Vec::new();
    // A stream that is cut short ends in an error, after the bytes that it did hold.
    while body.len() <= MAX_IMAGE_BYTES
        && let Some(Ok(frame)) = decoding.frame().await
    {
        body.extend_from_slice(&frame.into_data().unwrap_or_default());
    }
    (!body.is_empty()).then(|| body.into())
}

/// By its first bytes, whatever type it claims. SVG can hold scripts, and so counts as text.
fn is_raster_image(body: &[u8]) -> bool {
    let has = |at: usize, magic: &[u8]| body.get(at..at + magic.len()) == Some(magic);
    has(0, b"\x89PNG")
        || has(0, b"\xff\xd8\xff")
        || has(0, b"GIF8")
        || (has(0, b"RIFF") && has(8, b"WEBP"))
        || has(4, b"ftypavif")
}

/// `None` if it holds control characters, or much that is not in its character set.
fn text(body: &[u8], content_type: Option<&str>) -> Option<String> {
    let charset = (content_type.unwrap_or_default().split(';'))
        .filter_map(|parameter| parameter.split_once('='))
        .find(|(name, _)| name.trim().eq_ignore_ascii_case("charset"))
        .and_then(|(_, label)| Encoding::for_label(label.trim_matches(['"', ' ']).as_bytes()));
    let (text, ..) = charset.unwrap_or(UTF_8).decode(body);
    let is_binary = |c: char| c.is_ascii_control() && !c.is_ascii_whitespace() && c != '\x1b';
    let undecoded = text.matches(char::REPLACEMENT_CHARACTER).count();
    (!text.contains(is_binary) && undecoded <= 1 + body.len() / 10).then(|| text.into_owned())
}

fn hex_dump(bytes: &[u8]) -> String {
    let line = |bytes: &[u8]| {
        let hex: String = bytes.iter().map(|byte| format!("{byte:02x} ")).collect();
        let letter = |byte: &u8| match byte {
            b' '..=b'~' => char::from(*byte),
            _ => '.',
        };
        format!(
            "{hex:48} {}\n",
            bytes.iter().map(letter).collect::<String>()
        )
    };
    bytes.chunks(16).map(line).collect()
}

#[cfg(test)]
mod tests {
    use std::io::Read;

    use flate2::Compression;
    use flate2::read::GzEncoder;

    use super::*;

    async fn preview(field: (&str, &str), body: &[u8]) -> Preview {
        let fields = Fields::from_iter([field]);
        Preview::of(&fields, body.to_vec(), body.len() as u64).await
    }

    fn read(mut encoder: impl Read) -> Vec<u8> {
        let mut bytes = Vec::new();
        encoder.read_to_end(&mut bytes).unwrap();
        bytes
    }

    #[tokio::test]
    async fn a_bomb_and_a_cut_stream_give_their_start() {
        let bomb = zstd::encode_all(std::io::repeat(b'a').take(20 << 20), 1).unwrap();
        let shown = preview(("Content-Encoding", "zstd"), &bomb).await;
        assert_eq!((shown.content.len(), shown.is_cut), (MAX_TEXT_BYTES, true));

        let text: String = (0..2000).map(|n| format!("{n} ")).collect();
        let whole = read(GzEncoder::new(text.as_bytes(), Compression::fast()));
        let fields = Fields::from_iter([("Content-Encoding", "gzip")]);
        let shown = Preview::of(&fields, whole[..500].to_vec(), whole.len() as u64).await;
        assert!(shown.is_cut && shown.content.starts_with("0 1 2 3"));
    }

    #[tokio::test]
    async fn the_bytes_decide_the_kind() {
        for (content_type, body, kind, content) in [
            ("image/svg+xml", &b"<svg/>"[..], Kind::Text, "<svg/>"),
            ("image/png", b"<script>", Kind::Text, "<script>"),
            ("text/html", b"GIF89a", Kind::Image, "R0lGODlh"),
            (
                "text/plain; Charset=\"latin1\"",
                b"caf\xe9",
                Kind::Text,
                "caf\u{e9}",
            ),
            ("text/plain", b"\0\x01a", Kind::Binary, "00 01 61 "),
        ] {
            let shown = preview(("Content-Type", content_type), body).await;
            assert_eq!(shown.kind, kind, "{content_type}");
            assert!(shown.content.starts_with(content), "{shown:?}");
        }
    }
}
