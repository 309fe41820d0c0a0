//! Access logs whose fields have fixed places: Common and Combined, the EPA's, Envoy's, Squid's and
//! pannier's.

use super::builder::{Builder, Skip};
use super::error::ReadError;
use super::exchange::{Exchange, request_line, text_of};
use super::format::{Format, Sample};
use super::values::{self, MILLISECOND};

#[derive(Clone, Copy)]
pub struct Log {
    name: &'static str,
    parse: fn(&str) -> Option<Exchange<'_>>,
}

const LOGS: [Log; 4] = [
    // The last of equals is chosen, and an Envoy line with a prefix also reads as a web server's.
    Log {
        name: "web server log",
        parse: web_server,
    },
    Log {
        name: "Envoy log",
        parse: envoy,
    },
    Log {
        name: "Squid log",
        parse: squid,
    },
    Log {
        name: "pannier log",
        parse: pannier,
    },
];

impl Log {
    /// The log that explains the most lines of the sample, and how many those are.
    pub fn best_for(sample: &Sample) -> (Self, usize) {
        let explained = LOGS.map(|log| {
            let lines = sample.iter().map(|(_, line)| text_of(line.trim_ascii()));
            (
                log,
                lines.filter(|line| (log.parse)(line).is_some()).count(),
            )
        });
        let best = explained.into_iter().max_by_key(|(_, lines)| *lines);
        best.unwrap_or(explained[0])
    }
}

impl Format for Log {
    fn name(&self) -> String {
        self.name.into()
    }

    fn line(&mut self, number: u64, line: &[u8], into: &mut Builder) -> Result<(), ReadError> {
        match (self.parse)(&text_of(line.trim_ascii())) {
            Some(exchange) => into.add(number, exchange.record()),
            None => into.add(number, Err(Skip::Malformed)),
        }
    }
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
    let (method, path) = request_line(request);
    let mut names = who.split(' ');
    let (client, url) = match (names.next()?, names.next(), names.count()) {
        (site, Some(client), 2) if client != "-" && path.starts_with('/') => {
            (client, format!("{site}{path}").into())
        }
        (client, ..) => (client, path.into()),
    };
    Some(Exchange {
        time: values::log_time(time),
        client: Some(client.into()),
        method: method.into(),
        url,
        status,
        size: Some(size),
        ..Exchange::default()
    })
}

/// `[time] "GET /path HTTP/1.1" 200 - 0 1497 12 11 "forwarded-for" "agent" "id" "authority" "upstream"`
///
/// The numbers are bytes received, bytes sent and milliseconds. Istio's format has more words before
/// them, and more at the end, of which the fourth is the client's address. Docker and kubectl may put
/// a name or a time in front.
fn envoy(line: &str) -> Option<Exchange<'_>> {
    let (before, rest) = line.split_once("] \"")?;
    let time = values::time(before.rsplit_once('[')?.1)?;
    let (request, rest) = rest.split_once("\" ")?;
    let (method, path) = request_line(request);
    let (code, rest) = rest.split_once(' ')?;
    // The numbers end where the first of the five quoted fields begins.
    let (numbers, quoted) = rest.match_indices(" \"").find_map(|(at, _)| {
        let [_upstream_time, elapsed, sent, received] = last_words(&rest[..at])?;
        received.parse::<u64>().ok()?;
        let numbers = (size(sent)?, values::duration(elapsed, MILLISECOND)?);
        Some((numbers, &rest[at + 2..]))
    })?;
    // From the right, since Envoy does not escape a quote in the user agent.
    let (quoted, tail) = quoted.rsplit_once('"')?;
    let mut from_right = quoted.rsplitn(4, "\" \"");
    let authority = from_right.nth(1)?;
    let forwarded_for = from_right.nth(1)?.split(['"', ',']).next();
    let client = [forwarded_for, tail.split_ascii_whitespace().nth(3)];
    let client = client.into_iter().flatten().find(|it| *it != "-");
    Some(Exchange {
        time: Some(time),
        client: client.map(|client| values::without_port(client).into()),
        method: method.into(),
        url: format!("{authority}{path}").into(),
        status: code.parse().ok()?,
        size: Some(numbers.0),
        elapsed: numbers.1,
        bypassed: false,
    })
}

/// `1286536309.450 93 10.0.0.1 TCP_MISS/200 1497 GET http://host/path - DIRECT/10.0.0.2 text/html`
fn squid(line: &str) -> Option<Exchange<'_>> {
    let [time, elapsed, client, outcome, bytes, method, url] = words(line)?;
    Some(Exchange {
        status: status(outcome.split_once('/')?.1)?,
        time: Some(values::time(time)?),
        client: Some(client.into()),
        method: method.into(),
        url: url.into(),
        size: Some(size(bytes)?),
        elapsed: values::duration(elapsed, MILLISECOND)?,
        bypassed: false,
    })
}

/// `2026-12-21T06:11:01.123Z 127.0.0.1 GET http://host/path 200 1497 hit 0.3ms [reason]`
fn pannier(line: &str) -> Option<Exchange<'_>> {
    let [time, client, method, url, code, bytes, result, elapsed] = words(line)?;
    Some(Exchange {
        status: status(code)?,
        elapsed: values::duration(elapsed.strip_suffix("ms")?, MILLISECOND)?,
        time: Some(values::time(time)?),
        client: Some(client.into()),
        method: method.into(),
        url: url.into(),
        size: Some(size(bytes)?),
        bypassed: result == "bypass",
    })
}

/// The first `N` words, if there are that many.
fn words<const N: usize>(line: &str) -> Option<[&str; N]> {
    let mut words = line.split_ascii_whitespace();
    let words = [(); N].map(|()| words.next().unwrap_or(""));
    (!words.contains(&"")).then_some(words)
}

/// The last `N` words, the last one first.
fn last_words<const N: usize>(line: &str) -> Option<[&str; N]> {
    let mut words = line.split_ascii_whitespace();
    let words = [(); N].map(|()| words.next_back().unwrap_or(""));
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
