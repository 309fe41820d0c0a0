//! HTTP dates (RFC 9110 §5.6.7).

use std::time::{Duration, UNIX_EPOCH};

use crate::clock::Timestamp;

const DAYS: [&str; 7] = [
    "Monday",
    "Tuesday",
    "Wednesday",
    "Thursday",
    "Friday",
    "Saturday",
    "Sunday",
];

/// Reads any of the three formats. Letter case and a wrong day of the week are forgiven, as they
/// leave the moment in no doubt; any other departure makes the date invalid.
pub fn parse_date(value: &[u8]) -> Option<Timestamp> {
    let text = std::str::from_utf8(value)
        .ok()
        .filter(|text| text.len() < 40)?;
    httpdate::parse_http_date(text)
        .ok()
        .map(Timestamp::from)
        .or_else(|| parse_sloppy(text))
}

fn parse_sloppy(text: &str) -> Option<Timestamp> {
    let (day, rest) = text.split_at(text.find([',', ' '])?);
    let mut word_start = true;
    let rest: String = rest
        .chars()
        .map(|c| {
            let cased = if word_start {
                c.to_ascii_uppercase()
            } else {
                c.to_ascii_lowercase()
            };
            word_start = !c.is_ascii_alphabetic();
            cased
        })
        .collect();
    let rest = rest.replace("Gmt", "GMT");
    DAYS.iter()
        .map(|name| if day.len() == 3 { &name[..3] } else { name })
        .find_map(|name| httpdate::parse_http_date(&format!("{name}{rest}")).ok())
        .map(Timestamp::from)
}

pub fn format_date(time: Timestamp) -> String {
    const END_OF_9999: u64 = 253_402_300_799_000;
    httpdate::fmt_http_date(UNIX_EPOCH + Duration::from_millis(time.as_millis().min(END_OF_9999)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn all_three_formats_are_read_in_any_case() {
        for text in [
            "Sun, 06 Nov 1994 08:49:37 GMT",
            "Sunday, 06-Nov-94 08:49:37 GMT",
            "Sun Nov  6 08:49:37 1994",
            "MON, 06 NOV 1994 08:49:37 gmt",
        ] {
            assert_eq!(
                parse_date(text.as_bytes()),
                Some(Timestamp::from_secs(784_111_777)),
                "{text}"
            );
        }
        assert_eq!(
            format_date(Timestamp::from_secs(784_111_777)),
            "Sun, 06 Nov 1994 08:49:37 GMT"
        );
    }

    #[test]
    fn near_misses_are_invalid() {
        for text in [
            "0",
            "",
            "Sun, 06 Nov 1994 08:49:37 UTC",
            "Sun, 06 Nov 94 08:49:37 GMT",
        ] {
            assert_eq!(parse_date(text.as_bytes()), None, "{text}");
        }
    }
}
