//! HAR files, as browser tools save them. Bodies are passed over without being held.

use std::io::{self, Read};

use serde::Deserialize;

use super::invalid;

/// One exchange.
#[derive(Debug, Clone, PartialEq)]
pub struct Entry {
    /// `startedDateTime`, as written.
    pub started: String,
    /// How long it took, in milliseconds.
    pub elapsed: f64,
    pub method: String,
    /// Without its fragment, which no server sees.
    pub url: String,
    /// 0 when the request failed or was blocked.
    pub status: u16,
    /// The body's bytes on the wire, or its decoded size if the browser did not download it.
    pub size: Option<u64>,
}

#[derive(Deserialize)]
struct File {
    log: Log,
}

#[derive(Deserialize)]
struct Log {
    entries: Vec<Exchange>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Exchange {
    started_date_time: Option<String>,
    time: Option<f64>,
    request: Request,
    response: Option<Response>,
}

#[derive(Deserialize)]
struct Request {
    method: Option<String>,
    url: String,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Response {
    status: Option<f64>,
    body_size: Option<f64>,
    content: Option<Content>,
}

#[derive(Deserialize)]
struct Content {
    size: Option<f64>,
}

/// Whether a file that begins with `head` is a HAR file rather than lines of text or of JSON.
pub fn begins(head: &[u8]) -> bool {
    let Some(rest) = head.trim_ascii_start().strip_prefix(b"{") else {
        return false;
    };
    let spread_over_lines = rest.starts_with(b"\n") || rest.starts_with(b"\r");
    let log = memchr::memmem::find(rest, b"\"log\"")
        .and_then(|at| rest[at + 5..].trim_ascii_start().strip_prefix(b":"));
    spread_over_lines || log.is_some_and(|value| value.trim_ascii_start().starts_with(b"{"))
}

/// Every entry, in the file's order.
pub fn entries(reader: impl Read) -> io::Result<Vec<Entry>> {
    let file: File = serde_json::from_reader(io::BufReader::new(reader)).map_err(|error| {
        if error.is_io() {
            return error.into();
        }
        let cause = error.to_string();
        invalid(format!(
            "it is not a whole HAR file: {}",
            super::printable(&cause)
        ))
    })?;
    Ok(file.log.entries.into_iter().map(Entry::from).collect())
}

impl From<Exchange> for Entry {
    fn from(exchange: Exchange) -> Self {
        let request = exchange.request;
        let response = exchange.response.unwrap_or_default();
        let mut url = request.url;
        url.truncate(url.find('#').unwrap_or(url.len()));
        // HAR 1.2: a size of -1 is unknown, and a bodySize of 0 came from the browser's cache.
        let size = [response.body_size, response.content.and_then(|c| c.size)]
            .into_iter()
            .flatten()
            .find(|&size| size > 0.0);
        Self {
            started: exchange.started_date_time.unwrap_or_default(),
            elapsed: exchange.time.unwrap_or_default(),
            method: request.method.unwrap_or_else(|| "GET".into()),
            url,
            status: response.status.unwrap_or(0.0) as u16,
            size: size.map(|size| size as u64),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn unknown_wire_size_falls_back_to_the_content() {
        let har = br#"{"log":{"entries":[
            {"request":{"method":"GET","url":"http://a/x#top"},
             "response":{"status":200,"bodySize":-1,"content":{"size":70,"text":"..."}}},
            {"request":{"method":"GET","url":"http://a/y"},"response":null}]}}"#;
        assert!(begins(har));
        let found = entries(&har[..]).unwrap();
        let found: Vec<_> = found.iter().map(|e| (&*e.url, e.status, e.size)).collect();
        assert_eq!(
            found,
            [("http://a/x", 200, Some(70)), ("http://a/y", 0, None)]
        );
    }

    #[test]
    fn json_lines_and_cut_files_are_not_har() {
        assert!(!begins(br#"{"time":"x","log":"text"}"#));
        let error = entries(&br#"{"log":{"entries":["#[..]).unwrap_err();
        assert!(error.to_string().contains("not a whole HAR file"));
    }
}
