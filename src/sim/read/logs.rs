//! Access logs: Common and Combined, the EPA's, Squid's, and pannier's own in both its forms.

use std::borrow::Cow;

use super::{Builder, Format, ReadError, Record, Sample, Skip, values};

/// What every log says about an exchange.
struct Exchange<'a> {
    time: Option<u64>,
    client: Cow<'a, str>,
    method: Cow<'a, str>,
    url: Cow<'a, str>,
    status: u16,
    size: u64,
    elapsed_ms: f64,
    bypassed: bool,
}

#[derive(Clone, Copy)]
pub struct Log {
    name: &'static str,
    parse: fn(&str) -> Option<Exchange<'_>>,
}

const LOGS: [Log; 3] = [
    Log {
        name: "web server log",
        parse: web_server,
    },
    Log {
        name: "Squid log",
        parse: squid,
    },
    Log {
        name: "pannier log",
        parse: |line| pannier_text(line).or_else(|| pannier_json(line)),
    },
];

impl Log {
    /// The log that explains the most lines, if any explains one.
    pub fn detect(sample: &Sample) -> Option<Self> {
        let explained = |log: &Self| {
            let lines = sample
                .iter()
                .map(|(_, line)| String::from_utf8_lossy(line.trim_ascii()));
            lines.filter(|line| (log.parse)(line).is_some()).count()
        };
        LOGS.into_iter()
            .max_by_key(explained)
            .filter(|log| explained(log) > 0)
    }
}

impl Format for Log {
    fn name(&self) -> String {
        self.name.into()
    }

    fn line(&mut self, number: u64, line: &[u8], into: &mut Builder) -> Result<(), ReadError> {
        let line = line.trim_ascii();
        // Escaped rather than replaced, so that keys in a legacy code page stay distinct.
        let line = str::from_utf8(line)
            .map_or_else(|_| Cow::Owned(escape_high_bytes(line)), Cow::Borrowed);
        let Some(exchange) = (self.parse)(&line) else {
            return into.add(number, Err(Skip::Malformed));
        };
        let record = Record {
            key: exchange.url.as_bytes(),
            client: Some(exchange.client.as_bytes()),
            size: Some(exchange.size),
            time: exchange.time,
            open_ms: exchange.elapsed_ms as u32,
            write: false,
        };
        match record.of_exchange(&exchange.method, exchange.status) {
            Ok(Record { write: false, .. }) if exchange.bypassed => {
                into.add(number, Err(Skip::Bypassed))
            }
            record => into.add(number, record),
        }
    }
}

fn escape_high_bytes(line: &[u8]) -> String {
    const NOTHING_MORE: &percent_encoding::AsciiSet = &percent_encoding::AsciiSet::EMPTY;
    percent_encoding::percent_encode(line, NOTHING_MORE).to_string()
}

/// `[vhost] host [ident user] [time] "GET /path HTTP/1.0" 200 1497 ["referer" "agent"]`
fn web_server(line: &str) -> Option<Exchange<'_>> {
    let (who, rest) = line.split_once(" [")?;
    let (time, rest) = rest.split_once("] \"")?;
    // Old servers leave quotes in the request unescaped: it ends at the one that a status follows.
    let (request, status, size) = rest.match_indices("\" ").find_map(|(at, _)| {
        let mut after = rest[at + 2..].splitn(3, ' ');
        Some((&rest[..at], status(after.next()?)?, size(after.next()?)?))
    })?;
    let (method, target) = request.split_once(' ').unwrap_or((request, ""));
    let path = target
        .rsplit_once(" HTTP/")
        .map_or(target, |(path, _)| path)
        .trim();
    let mut names = who.split(' ');
    let (client, url) = match (names.next()?, names.next(), names.count()) {
        (site, Some(client), 2) if client != "-" && path.starts_with('/') => {
            (client, format!("{site}{path}").into())
        }
        (client, ..) => (client, path.into()),
    };
    Some(Exchange {
        time: values::bracketed_time(time),
        client: client.into(),
        method: method.into(),
        url,
        status,
        size,
        elapsed_ms: 0.0,
        bypassed: false,
    })
}

/// `1286536309.450 93 10.0.0.1 TCP_MISS/200 1497 GET http://host/path - DIRECT/10.0.0.2 text/html`
fn squid(line: &str) -> Option<Exchange<'_>> {
    let [time, elapsed, client, outcome, bytes, method, url] = words(line)?;
    Some(Exchange {
        status: status(outcome.split_once('/')?.1)?,
        time: Some(values::time(time)?),
        client: client.into(),
        method: method.into(),
        url: url.into(),
        size: size(bytes)?,
        elapsed_ms: elapsed.parse().ok()?,
        bypassed: false,
    })
}

/// `2026-12-21T06:11:01.123Z 127.0.0.1 GET http://host/path 200 1497 hit 0.3ms [reason]`
fn pannier_text(line: &str) -> Option<Exchange<'_>> {
    let [time, client, method, url, code, bytes, result, elapsed] = words(line)?;
    Some(Exchange {
        status: status(code)?,
        elapsed_ms: elapsed.strip_suffix("ms")?.parse().ok()?,
        time: Some(values::time(time)?),
        client: client.into(),
        method: method.into(),
        url: url.into(),
        size: size(bytes)?,
        bypassed: result == "bypass",
    })
}

fn pannier_json(line: &str) -> Option<Exchange<'_>> {
    #[derive(serde::Deserialize)]
    struct Line<'a> {
        #[serde(borrow)]
        time: Cow<'a, str>,
        #[serde(borrow)]
        client: Cow<'a, str>,
        #[serde(borrow)]
        method: Cow<'a, str>,
        #[serde(borrow)]
        url: Cow<'a, str>,
        status: u16,
        bytes: u64,
        #[serde(borrow)]
        result: Cow<'a, str>,
        ms: f64,
    }
    let line: Line = serde_json::from_str(line).ok()?;
    Some(Exchange {
        time: values::time(&line.time),
        client: line.client,
        method: line.method,
        url: line.url,
        status: line.status,
        size: line.bytes,
        elapsed_ms: line.ms,
        bypassed: line.result == "bypass",
    })
}

/// The first `N` words, if there are that many.
fn words<const N: usize>(line: &str) -> Option<[&str; N]> {
    let mut words = line.split_ascii_whitespace();
    let words = [(); N].map(|()| words.next().unwrap_or(""));
    (!words.contains(&"")).then_some(words)
}

fn status(text: &str) -> Option<u16> {
    text.parse().ok().filter(|_| text.len() == 3)
}

fn size(text: &str) -> Option<u64> {
    if text == "-" {
        Some(0)
    } else {
        text.parse().ok()
    }
}
