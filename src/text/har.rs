//! HAR files, as browser tools save them. Bodies are passed over without being held.

use std::io::{self, Read};
use std::time::Duration;

use serde::Deserialize;

use super::invalid;

/// One exchange.
#[derive(Debug, Clone, PartialEq)]
pub struct Entry {
    /// `startedDateTime`, as written.
    pub started: String,
    pub elapsed: Duration,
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
    /// In milliseconds.
    #[serde(default)]
    time: Number,
    request: Request,
    response: Option<Response>,
}

#[derive(Deserialize)]
struct Request {
    method: Option<String>,
    url: String,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Response {
    status: Number,
    body_size: Number,
    content: Option<Content>,
}

#[derive(Deserialize)]
struct Content {
    #[serde(default)]
    size: Number,
}

/// A number, which some tools write in quotes. It is `None` if absent, null or empty.
#[derive(Default, Deserialize)]
#[serde(try_from = "serde_json::Value")]
struct Number(Option<f64>);

impl TryFrom<serde_json::Value> for Number {
    type Error = String;

    fn try_from(value: serde_json::Value) -> Result<Self, String> {
        let number = match value.as_str().map(str::trim) {
            Some("") => return Ok(Self(None)),
            None if value.is_null() => return Ok(Self(None)),
            Some(text) => text.parse().ok().filter(|it: &f64| it.is_finite()),
            None => value.as_f64(),
        };
        match number {
            Some(_) => Ok(Self(number)),
            None => Err(format!("{:.40} is not a number", value.to_string())),
        }
    }
}

/// Whether a file that begins with `head` is a HAR file rather than lines of text or of JSON.
pub fn begins(head: &[u8]) -> bool {
    let Some(rest) = head.trim_ascii_start().strip_prefix(b"{") else {
        return false;
    };
    let log = memchr::memmem::find(rest, b"\"log\"")
        .and_then(|at| rest[at + 5..].trim_ascii_start().strip_prefix(b":"));
    // An indented file may have a long member before `log`. An indented log has many objects.
    let one_indented_object = (rest.starts_with(b"\n") || rest.starts_with(b"\r"))
        && ![b"\n}", b"\r}"]
            .iter()
            .any(|end| memchr::memmem::find(rest, *end).is_some());
    one_indented_object || log.is_some_and(|value| value.trim_ascii_start().starts_with(b"{"))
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
        let size = [
            response.body_size.0,
            response.content.and_then(|c| c.size.0),
        ]
        .into_iter()
        .flatten()
        .find(|&size| size > 0.0);
        Self {
            started: exchange.started_date_time.unwrap_or_default(),
            elapsed: Duration::try_from_secs_f64(exchange.time.0.unwrap_or(0.0) / 1000.0)
                .unwrap_or_default(),
            method: request.method.unwrap_or_else(|| "GET".into()),
            url,
            status: response.status.0.unwrap_or(0.0) as u16,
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
    fn numbers_may_be_quoted_but_must_be_numbers() {
        let har = |size: &str| {
            format!(
                r#"{{"log":{{"entries":[{{"time":"12.5","request":{{"url":"http://a/"}},
                "response":{{"status":"200","bodySize":"","content":{{"size":{size}}}}}}}]}}}}"#
            )
        };
        let entry = &entries(har(r#"" 70""#).as_bytes()).unwrap()[0];
        assert_eq!((entry.status, entry.size), (200, Some(70)));
        assert_eq!(entry.elapsed, Duration::from_micros(12_500));
        let error = entries(har(r#""big""#).as_bytes()).unwrap_err();
        assert!(error.to_string().contains(r#""big" is not a number"#));
    }

    #[test]
    fn json_lines_and_cut_files_are_not_har() {
        assert!(!begins(br#"{"time":"x","log":"text"}"#));
        let error = entries(&br#"{"log":{"entries":["#[..]).unwrap_err();
        assert!(error.to_string().contains("not a whole HAR file"));
    }
}
