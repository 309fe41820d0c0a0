//! Sizes and times as logs and spreadsheets spell them.

use time::OffsetDateTime;
use time::format_description::well_known::Rfc3339;
use time::macros::format_description;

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

/// Milliseconds, from a number of seconds or an ISO 8601 date and time (UTC unless it says).
pub fn time(text: &str) -> Option<u64> {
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
        return Some((seconds * 1000.0).round() as u64);
    }
    let parse = |text: &str| OffsetDateTime::parse(text, &Rfc3339);
    milliseconds(
        parse(text)
            .or_else(|_| parse(&format!("{}Z", text.replace('/', "-"))))
            .ok()?,
    )
}

/// Milliseconds, from `10/Oct/2000:13:55:36 -0700` or the EPA log's `29:23:53:25`.
pub fn bracketed_time(text: &str) -> Option<u64> {
    let common = format_description!(
        "[day]/[month repr:short case_sensitive:false]/[year]:[hour]:[minute]:[second] \
         [offset_hour sign:mandatory][offset_minute]"
    );
    if let Ok(moment) = OffsetDateTime::parse(text, common) {
        return milliseconds(moment);
    }
    let parts: Vec<Option<u8>> = text.split(':').map(|part| part.parse().ok()).collect();
    match parts[..] {
        [Some(day), Some(hour), Some(minute), Some(second)] => {
            let [day, hour, minute, second] = [day, hour, minute, second].map(u64::from);
            Some((((day * 24 + hour) * 60 + minute) * 60 + second) * 1000)
        }
        _ => time(text),
    }
}

fn milliseconds(moment: OffsetDateTime) -> Option<u64> {
    u64::try_from(moment.unix_timestamp_nanos() / 1_000_000).ok()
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
            "10/Oct/2000:13:55:36 -0700",
        ] {
            assert_eq!(bracketed_time(text), Some(971_211_336_000), "{text}");
        }
        assert_eq!(bracketed_time("01:00:01:02"), Some(86_462_000));
        assert_eq!(time("01/02/2024 10:00"), None);
    }
}
