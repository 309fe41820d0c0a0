//! The imports, images and fonts that a stylesheet names, whether or not a page uses them.

use std::borrow::Cow;

use cssparser::{ParseError, Parser, ParserInput, Token};
use encoding_rs::{Encoding, UTF_8};

use super::{Links, Role};

/// Deeper blocks are passed over, which bounds the stack.
const MAX_NESTING: u8 = 32;

/// The text of a stylesheet, by its byte order mark, `charset` or its `@charset` rule.
pub(super) fn decode<'a>(body: &'a [u8], charset: Option<&'static Encoding>) -> Cow<'a, str> {
    let declared = || {
        let label = body
            .strip_prefix(b"@charset \"")?
            .split(|&it| it == b'"')
            .next()?;
        Encoding::for_label(label).map(Encoding::output_encoding)
    };
    charset.or_else(declared).unwrap_or(UTF_8).decode(body).0
}

/// Reads a stylesheet, or the declarations of a `style` attribute.
pub(super) fn read(text: &str, links: &mut Links) {
    let block = Block {
        role: Role::Asset,
        strings_are_urls: false,
        nesting: 0,
    };
    block.read(&mut Parser::new(&mut ParserInput::new(text)), links);
}

#[derive(Clone, Copy)]
struct Block {
    role: Role,
    strings_are_urls: bool,
    nesting: u8,
}

impl Block {
    fn read(self, parser: &mut Parser<'_, '_>, links: &mut Links) {
        // The at-rule whose prelude is being read.
        let mut rule = String::new();
        while let Ok(token) = parser.next().cloned() {
            let mut inner = Self {
                strings_are_urls: false,
                nesting: self.nesting + 1,
                ..self
            };
            match &token {
                Token::AtKeyword(name) => rule = name.to_ascii_lowercase(),
                Token::Semicolon => rule.clear(),
                Token::CurlyBracketBlock if std::mem::take(&mut rule) == "font-face" => {
                    inner.role = Role::CorsAsset;
                }
                // These hold URLs that are compared and not fetched.
                _ if matches!(&*rule, "namespace" | "supports" | "-moz-document") => continue,
                Token::UnquotedUrl(url) => links.add(url, self.role),
                Token::QuotedString(url) if self.strings_are_urls || rule == "import" => {
                    links.add(url, self.role);
                }
                Token::Function(name) => {
                    let name = name.to_ascii_lowercase();
                    inner.strings_are_urls = name == "url" || name.ends_with("image-set");
                }
                _ => {}
            }
            let opens = matches!(
                token,
                Token::Function(_) | Token::CurlyBracketBlock | Token::ParenthesisBlock
            );
            if opens && inner.nesting <= MAX_NESTING {
                // The inner block is read to its end, so this has no error to report.
                let _ = parser.parse_nested_block(|parser| {
                    inner.read(parser, links);
                    Ok::<_, ParseError<'_, ()>>(())
                });
            }
        }
    }
}
