//! Sizes, times and addresses as logs and spreadsheets spell them.

use std::net::SocketAddr;
use std::time::Duration;

use time::OffsetDateTime;
use time::format_description::well_known::{Iso8601, Rfc3339};
use time::macros::format_description;

use crate::clock::Timestamp;

pub const SECOND: Duration = Duration::from_secs(1);
pub const MILLISECOND: Duration = Duration::from_millis(1);

/// A number of bytes: `1497`, `1,497`, `1497.0`, `1.497E3` or `1.5 KiB`.
pub fn size(text: &str) -> Option<u64> {
    if let Ok(plain) = text.parse() {
        return Some(plain);
    }
    if matches!(text, "" | "-") {
        return Some(0);
    }
    let groups: Vec<&str> = text
        .split([',', '.', ' ', '\'', '’', '\u{a0}', '\u{202f}'])
        .collect();
    let in_thousands = (1..=3).contains(&groups[0].len())
        && groups[1..].iter().all(|group| group.len() == 3)
        && groups
            .iter()
            .all(|group| group.bytes().all(|byte| byte.is_ascii_digit()));
    // Bytes are whole, so 1.497 can only be thousands; but 512.000 could be either.
    if in_thousands && groups.len() == 2 && text.ends_with(".000") {
        return None;
    }
    if in_thousands {
        return groups.concat().parse().ok();
    }
    match text.replace(',', ".").parse::<f64>() {
        Ok(number) => (number >= 0.0 && number.fract() == 0.0).then_some(number as u64),
        Err(_) => crate::text::size(text).ok(),
    }
}

/// The year 5138 in seconds, and 1973 in milliseconds: a larger number is in a finer unit.
const MAX_SECONDS: f64 = 1e11;

/// A number of seconds, or an ISO 8601 date and time (UTC unless it says).
pub fn time(text: &str) -> Option<Timestamp> {
    if let Ok(mut seconds) = text
        .parse::<f64>()
        .or_else(|_| text.replace(',', ".").parse())
    {
        if !seconds.is_finite() || seconds < 0.0 {
            return None;
        }
        while seconds > MAX_SECONDS {
            seconds /= 1000.0;
        }
        return Some(Timestamp::from_millis((seconds * 1000.0).round() as u64));
    }
    let parse = |text: &str| OffsetDateTime::parse(text, &Rfc3339);
    timestamp(
        parse(text)
            .or_else(|_| parse(&format!("{}Z", text.replace('/', "-"))))
            // An offset without its colon, as in Caddy's `iso8601` format.
            .or_else(|_| OffsetDateTime::parse(text, &Iso8601::PARSING))
            .ok()?,
    )
}

/// As [`time`], and also `10/Oct/2000:13:55:36 -0700` and the EPA log's `29:23:53:25`.
pub fn log_time(text: &str) -> Option<Timestamp> {
    let common = format_description!(
        "[day]/[month repr:short case_sensitive:false]/[year]:[hour]:[minute]:[second] \
         [offset_hour sign:mandatory][offset_minute]"
    );
    if let Ok(moment) = OffsetDateTime::parse(text, common) {
        return timestamp(moment);
    }
    let parts: Vec<Option<u8>> = text.split(':').map(|part| part.parse().ok()).collect();
    match parts[..] {
        [Some(day), Some(hour), Some(minute), Some(second)] => {
            let [day, hour, minute, second] = [day, hour, minute, second].map(u64::from);
            Some(Timestamp::from_secs(
                ((day * 24 + hour) * 60 + minute) * 60 + second,
            ))
        }
        _ => time(text),
    }
}

fn timestamp(moment: OffsetDateTime) -> Option<Timestamp> {
    let millis = u64::try_from(moment.unix_timestamp_nanos() / 1_000_000).ok()?;
    Some(Timestamp::from_millis(millis))
}

/// A number of `unit`s, or a duration as Go writes it, such as `1.5ms`.
pub fn duration(text: &str, unit: Duration) -> Option<Duration> {
    match text.replace(',', ".").parse::<f64>() {
        Ok(number) => Duration::try_from_secs_f64(number * unit.as_secs_f64()).ok(),
        Err(_) => crate::text::duration(text).ok(),
    }
}

/// An HTTP status: `200`, or `200.0` from a program that keeps all numbers as floats.
pub fn status(text: &str) -> Option<u16> {
    let (whole, fraction) = text.split_once(['.', ',']).unwrap_or((text, ""));
    let is_whole = fraction.bytes().all(|digit| digit == b'0');
    whole.parse().ok().filter(|_| is_whole)
}

/// A client's address without the port, which changes with each connection.
pub fn without_port(client: &str) -> &str {
    match (client.parse::<SocketAddr>(), client.rsplit_once(':')) {
        (Ok(_), Some((address, _))) => address,
        _ => client,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_size_is_read_however_a_spreadsheet_spells_it() {
        for text in [
            "1536",
            "1,536",
            "1.536",
            "1 536",
            "1536.0",
            "1536,00",
            "1.536E+03",
            "1.5 KiB",
        ] {
            assert_eq!(size(text), Some(1536), "{text}");
        }
        for text in ["512.000", "-5", "1.5", "NaN", "inf", "big"] {
            assert_eq!(size(text), None, "{text}");
        }
    }

    #[test]
    fn every_spelling_of_a_moment_agrees() {
        for text in [
            "971211336",
            "971211336,0",
            "971211336000",
            "2000-10-10T20:55:36Z",
            "2000-10-10 20:55:36",
            "2000/10/10 20:55:36",
            "2000-10-10T22:55:36.000+02:00",
            "2000-10-10T22:55:36.000+0200",
            "10/Oct/2000:13:55:36 -0700",
        ] {
            assert_eq!(
                log_time(text),
                Some(Timestamp::from_secs(971_211_336)),
                "{text}"
            );
        }
        assert_eq!(log_time("01:00:01:02"), Some(Timestamp::from_secs(86_462)));
        assert_eq!(time("01/02/2024 10:00"), None);
    }
}
