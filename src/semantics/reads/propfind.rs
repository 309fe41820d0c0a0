//! What the body of a PROPFIND asks for (RFC 4918 §9.1).

use quick_xml::Reader;
use quick_xml::events::Event;

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Wanted {
    /// No body, or `allprop`.
    All,
    /// Named properties, among them one that file clients list and that `allprop` returns.
    FileProperties,
    Other,
}

pub(super) fn wanted(body: &[u8]) -> Wanted {
    const OF_FILES: [&str; 3] = ["resourcetype", "getcontentlength", "getlastmodified"];
    if body.trim_ascii().is_empty() {
        return Wanted::All;
    }
    let (mut reader, mut names) = (Reader::from_reader(body), Vec::new());
    loop {
        match reader.read_event() {
            Ok(Event::Start(element) | Event::Empty(element)) => {
                names.push(element.local_name().as_ref().to_owned());
            }
            Ok(Event::Eof) => break,
            Ok(_) => {}
            Err(_) => return Wanted::Other,
        }
    }
    let names: Vec<&str> = names.iter().map(String::as_str).collect();
    match names[..] {
        ["propfind", "allprop"] => Wanted::All,
        ["propfind", "allprop", ..] => Wanted::FileProperties,
        ["propfind", "prop", ref named @ ..] if named.iter().any(|it| OF_FILES.contains(it)) => {
            Wanted::FileProperties
        }
        _ => Wanted::Other,
    }
}
