//! The small syntaxes inside HTML attributes, which the tokenizer leaves as they are written.

use quick_xml::escape::resolve_html5_entity;

/// An attribute's value with its character references replaced.
pub(super) fn unescape(value: &str) -> String {
    let mut pieces = value.split('&');
    let mut plain = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        match numeric_reference(piece).or_else(|| named_reference(piece)) {
            Some((text, rest)) => plain.extend([&text, rest.strip_prefix(';').unwrap_or(rest)]),
            None => plain.extend(["&", piece]),
        }
    }
    plain
}

fn split_while(text: &str, holds: impl Fn(char) -> bool) -> (&str, &str) {
    text.split_at(text.find(|it| !holds(it)).unwrap_or(text.len()))
}

/// What the reference at the start of `text` stands for, and the text after it.
fn numeric_reference(text: &str) -> Option<(String, &str)> {
    let text = text.strip_prefix('#')?;
    let (radix, text) = (text.strip_prefix(['x', 'X'])).map_or((10, text), |hex| (16, hex));
    let (digits, rest) = split_while(text, |it| it.is_digit(radix));
    let character = char::from_u32(u32::from_str_radix(digits, radix).ok()?)?;
    Some((character.into(), rest))
}

fn named_reference(text: &str) -> Option<(String, &str)> {
    let (name, rest) = split_while(text, |it| it.is_ascii_alphanumeric());
    let meaning = resolve_html5_entity(name)?;
    // Only the oldest names count without a semicolon, and not in a query such as `?a&copy=1`.
    let is_old = matches!(name, "amp" | "lt" | "gt" | "quot")
        || meaning
            .chars()
            .all(|it| ('\u{a0}'..='\u{ff}').contains(&it));
    (rest.starts_with(';') || (is_old && !rest.starts_with('='))).then(|| (meaning.into(), rest))
}

/// The URLs in a `srcset`. A comma inside a URL does not end it.
pub(super) fn srcset(mut rest: &str) -> Vec<&str> {
    let mut urls = Vec::new();
    loop {
        rest = rest.trim_start_matches(|it: char| it.is_ascii_whitespace() || it == ',');
        let (url, after) = split_while(rest, |it| !it.is_ascii_whitespace());
        if url.is_empty() {
            return urls;
        }
        urls.push(url.trim_end_matches(','));
        rest = match url.ends_with(',') {
            true => after,
            false => split_while(after, |it| it != ',').1,
        };
    }
}

/// The URL in the `content` of `<meta http-equiv="refresh">`, such as `0; url='/next'`.
pub(super) fn refresh_target(content: &str) -> Option<&str> {
    let target = content.split_once([';', ','])?.1.trim();
    let named = target.split_once('=');
    let named = named.filter(|(name, _)| name.trim().eq_ignore_ascii_case("url"));
    Some(
        named
            .map_or(target, |it| it.1)
            .trim()
            .trim_matches(['"', '\'']),
    )
}
