//! The URLs in a list, a spreadsheet export or a HAR file.

use std::collections::HashSet;
use std::io::{self, BufRead, Cursor, Read};
use std::path::Path;

use super::{Cells, Lines, har, invalid, open, printable};

/// The distinct http and https URLs of a file, in its order.
///
/// A HAR file gives its GET requests. A list has a URL a line, alone or in one column of a table;
/// blank rows, `#` comments and headings above the first URL are passed over, and any other line
/// is an error, so that no URL is silently left out.
pub fn urls(path: &Path) -> io::Result<Vec<String>> {
    read(open(path)?)
}

fn read(mut reader: impl BufRead) -> io::Result<Vec<String>> {
    let mut head = Vec::new();
    reader.by_ref().take(4096).read_to_end(&mut head)?;
    let is_har = har::begins(&head);
    let reader = Cursor::new(head).chain(reader);
    let mut urls = if is_har {
        har::entries(reader)?
            .into_iter()
            .filter(|entry| entry.method.eq_ignore_ascii_case("GET") && is_url(&entry.url))
            .map(|entry| entry.url)
            .collect()
    } else {
        list(reader)?
    };
    if urls.is_empty() {
        return Err(invalid(
            "it holds no URL that starts with http:// or https://",
        ));
    }
    let mut seen = HashSet::new();
    urls.retain(|url| seen.insert(url.clone()));
    Ok(urls)
}

/// A title, a subtitle and a header row.
const MAX_HEADINGS: usize = 3;
const SEPARATORS: [char; 3] = ['\t', ';', ','];

fn list(reader: impl BufRead) -> io::Result<Vec<String>> {
    let mut lines = Lines::new(reader);
    let mut urls = Vec::new();
    let mut headings = 0;
    let mut separator = None;
    let mut splitters = SEPARATORS.map(|separator| Cells::new(separator as u8));
    while let Some((number, line)) = lines.next_line()? {
        let text = String::from_utf8_lossy(line);
        let text = text.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}');
        if text.starts_with('#') || text.chars().all(|c| SEPARATORS.contains(&c) || c == '"') {
            continue;
        }
        match url_in(text, separator, &mut splitters) {
            Some(url) if url.contains(char::REPLACEMENT_CHARACTER) => {
                return Err(invalid(format!(
                    "line {number} is not UTF-8; save the file as UTF-8"
                )));
            }
            Some(url) => urls.push(url),
            None if urls.is_empty() && headings < MAX_HEADINGS && !is_bare_address(text) => {
                headings += 1;
                separator = header_separator(text);
            }
            None => {
                let start: String = text.chars().take(60).collect();
                return Err(invalid(format!(
                    "line {number} (`{}`) has no URL that starts with http:// or https://",
                    printable(&start)
                )));
            }
        }
    }
    Ok(urls)
}

/// What splits a header row. A comma that a space follows may just be a title's prose.
fn header_separator(line: &str) -> Option<char> {
    let names_urls = |cell: &str| {
        let cell = cell.trim_matches([' ', '"']);
        ["url", "uri", "link", "address"]
            .iter()
            .any(|name| cell.eq_ignore_ascii_case(name))
    };
    let separator = SEPARATORS.into_iter().find(|&c| line.contains(c))?;
    (separator != ',' || !line.contains(", ") || line.split(',').any(names_urls))
        .then_some(separator)
}

/// Commas and semicolons are legal in a URL, so they split a line that starts with one only when
/// a header row was split by them too.
fn url_in(line: &str, header_separator: Option<char>, splitters: &mut [Cells]) -> Option<String> {
    let separator = header_separator.unwrap_or_else(|| {
        let before = line.find("://").map_or(line, |at| &line[..at]);
        let after_quote = line
            .strip_prefix('"')
            .and_then(|rest| rest.split('"').nth(1));
        let outside = after_quote.unwrap_or(before);
        SEPARATORS
            .into_iter()
            .find(|&c| outside.contains(c))
            .unwrap_or('\t')
    });
    let mut cells = splitters
        .iter_mut()
        .find(|cells| cells.separator() == separator as u8)?
        .split(line.as_bytes());
    let cell = cells.find_map(|cell| str::from_utf8(cell).ok().filter(|cell| is_url(cell)))?;
    let url = cell.split('#').next()?.trim_end();
    Some(url.replace(' ', "%20"))
}

fn is_url(text: &str) -> bool {
    text.split_once("://").is_some_and(|(scheme, _)| {
        scheme.eq_ignore_ascii_case("http") || scheme.eq_ignore_ascii_case("https")
    })
}

/// `example.org/page` is a URL that lacks its scheme, not a heading.
fn is_bare_address(text: &str) -> bool {
    !text.contains(' ') && text.contains(['.', '/'])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_reads_the_same_however_it_was_saved() {
        for text in [
            "http://a/1,2\nhttps://b/x y\nhttp://a/1,2#top\n",
            "Trip, in May\r\n\r\n# maps\r\n http://a/1,2 \r\nhttps://b/x%20y # second\r\n",
            "Name;URL\n;\none;http://a/1,2\ntwo;https://b/x%20y\n",
            "note, URL, size\none,\"http://a/1,2\"\ntwo, https://b/x%20y, 5\n",
            "url,note\n\"http://a/1,2\",one\nhttps://b/x%20y,two\n",
            "\"http://a/1,2\",one\n2\thttps://b/x%20y\n",
            r#"{"log":{"entries":[{"request":{"method":"GET","url":"http://a/1,2"}},
                {"request":{"method":"POST","url":"http://a/form"}},
                {"request":{"method":"GET","url":"data:,x"}},
                {"request":{"method":"GET","url":"https://b/x%20y"}}]}}"#,
        ] {
            let found = read(text.as_bytes()).unwrap();
            assert_eq!(found, ["http://a/1,2", "https://b/x%20y"], "{text}");
        }
    }

    #[test]
    fn a_line_that_is_no_url_is_named() {
        for (text, cause) in [
            (&b"http://a/\nmaps\n"[..], "line 2 (`maps`)"),
            (b"example.org/a\nhttp://a/\n", "line 1"),
            (b"http://a/caf\xe9\n", "not UTF-8"),
            (b"\n", "holds no URL"),
        ] {
            assert!(
                read(text).unwrap_err().to_string().contains(cause),
                "{cause}"
            );
        }
    }
}
