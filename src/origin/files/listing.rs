//! The page that lists a directory.

use std::collections::BinaryHeap;
use std::fmt::Write;
use std::fs::{self, DirEntry};
use std::io;
use std::path::Path;

use percent_encoding::{percent_decode_str, utf8_percent_encode};

use super::path::{ENCODED, System, check_name};
use super::root::Tree;
use crate::text::{escape_html, printable, show_size};

/// A larger directory is listed up to here, and its page says so.
const MAX_ENTRIES: usize = 50_000;

/// In the order of the page.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Entry {
    Directory { name: String },
    File { name: String, size: u64 },
}

/// The page of the real directory `dir`, whose URL has the percent-encoded `path`.
pub fn page(tree: &Tree, dir: &Path, path: &str) -> io::Result<String> {
    let (mut first, mut left_out) = (BinaryHeap::new(), 0);
    for found in fs::read_dir(dir)? {
        first.extend(entry(tree, &found?));
        if first.len() > MAX_ENTRIES {
            first.pop();
            left_out += 1;
        }
    }
    Ok(render(path, &first.into_sorted_vec(), left_out))
}

/// `None` for a dot file, and for whatever would not be served.
fn entry(tree: &Tree, found: &DirEntry) -> Option<Entry> {
    let name = found.file_name().into_string().ok()?;
    let real = match found.file_type().ok()?.is_symlink() {
        true => found.path().canonicalize().ok()?,
        false => found.path(),
    };
    if name.starts_with('.') || check_name(&name, System::CURRENT).is_err() || !tree.serves(&real) {
        return None;
    }
    let metadata = real.metadata().ok()?;
    if metadata.is_dir() {
        return Some(Entry::Directory { name });
    }
    let size = metadata.len();
    metadata.is_file().then_some(Entry::File { name, size })
}

fn render(path: &str, entries: &[Entry], left_out: usize) -> String {
    let text = |text: &str| escape_html(&printable(text)).into_owned();
    let title = text(&percent_decode_str(path).decode_utf8_lossy());
    let mut page = format!(
        "<!doctype html>\n<meta charset=\"utf-8\">\n\
         <meta name=\"viewport\" content=\"width=device-width\">\n\
         <meta name=\"color-scheme\" content=\"light dark\">\n\
         <title>Index of {title}</title>\n<h1>Index of {title}</h1>\n<ul>\n"
    );
    if path != "/" {
        page.push_str("<li><a href=\"../\">../</a>\n");
    }
    for entry in entries {
        let (name, slash, size) = match entry {
            Entry::Directory { name } => (name, "/", String::new()),
            Entry::File { name, size } => (name, "", format!(" {}", show_size(*size))),
        };
        // With "./" in front, a name such as "javascript:x" is still a path.
        let link = utf8_percent_encode(name, ENCODED).to_string();
        let (link, name) = (escape_html(&link), text(name));
        let _ = writeln!(
            page,
            "<li><a href=\"./{link}{slash}\">{name}{slash}</a>{size}"
        );
    }
    page.push_str("</ul>\n");
    if left_out > 0 {
        let _ = writeln!(
            page,
            "<p>{left_out} more are not listed: the limit is {MAX_ENTRIES}."
        );
    }
    page
}
