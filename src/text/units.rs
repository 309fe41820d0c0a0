//! Sizes and durations, read and shown.

use std::time::Duration;

use super::printable;

/// A size or duration that could not be read.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("`{text}` is not a {kind}: {advice}")]
pub struct UnitError {
    text: String,
    kind: &'static str,
    advice: &'static str,
}

/// Reads a size in bytes. Letter case does not matter.
///
/// `kB`, `MB`, `GB` and `TB` are powers of 1000. `KiB`, `MiB`, Kubernetes's `Mi`, and a lone
/// `k`, `m`, `g` or `t` as nginx and Docker write them, are powers of 1024.
pub fn size(text: &str) -> Result<u64, UnitError> {
    let refuse = |advice| UnitError {
        text: printable(text).into_owned(),
        kind: "size",
        advice,
    };
    let typed = text.trim().to_ascii_lowercase();
    let split = typed
        .find(|c: char| !matches!(c, '0'..='9' | '.' | '_' | ','))
        .unwrap_or(typed.len());
    let (number, unit) = typed.split_at(split);
    if number.contains(',') {
        return Err(refuse("write it without commas, as in 1.5GiB or 1500MiB"));
    }
    let number = number.replace('_', "");
    let (whole, fraction) = number.split_once('.').unwrap_or((&number, ""));
    if (whole.is_empty() && fraction.is_empty()) || fraction.contains('.') {
        return Err(refuse("write a number and a unit, as in 512MiB or 1.5GB"));
    }
    let unit = multiplier(unit.trim_start())
        .ok_or_else(|| refuse("the units are B, kB, MB, GB, TB, KiB, MiB, GiB and TiB"))?;
    if unit == 1 && !fraction.is_empty() {
        return Err(refuse("a fraction needs a unit, as in 1.5GiB"));
    }
    // Integer arithmetic, so that 1.1MB is 1,100,000 exactly.
    let fraction = &fraction[..fraction.len().min(15)];
    format!("{whole}{fraction}")
        .parse::<u128>()
        .ok()
        .and_then(|digits| digits.checked_mul(unit))
        .and_then(|scaled| u64::try_from(scaled / 10u128.pow(fraction.len() as u32)).ok())
        .ok_or_else(|| refuse("it is too large"))
}

fn multiplier(unit: &str) -> Option<u128> {
    if matches!(unit, "" | "b" | "byte" | "bytes") {
        return Some(1);
    }
    let (prefix, rest) = unit.split_at_checked(1)?;
    let power = "kmgtp".find(prefix)? as u32 + 1;
    match rest {
        "b" => Some(1000u128.pow(power)),
        "" | "i" | "ib" => Some(1024u128.pow(power)),
        _ => None,
    }
}

/// Reads a duration such as `500ms`, `2s`, `1.5h` or `1h 30m`. Only zero may go without a unit.
pub fn duration(text: &str) -> Result<Duration, UnitError> {
    let refuse = |advice| UnitError {
        text: printable(text).into_owned(),
        kind: "duration",
        advice,
    };
    // In lower case, since humantime would take `5M` for five months.
    let typed = text.trim().to_ascii_lowercase();
    match typed.parse::<f64>() {
        Ok(0.0) => return Ok(Duration::ZERO),
        Ok(bare) if bare > 0.0 => return Err(refuse("it needs a unit, as in 500ms, 2s or 5m")),
        _ => {}
    }
    match humantime::parse_duration(&typed) {
        Ok(duration) if duration <= LONGEST => Ok(duration),
        Ok(_) | Err(humantime::DurationError::NumberOverflow) => {
            Err(refuse("it is longer than 100 years"))
        }
        Err(_) => Err(refuse("write it as in 500ms, 2s, 5m, 1.5h or 7d")),
    }
}

/// Keeps every sum of a duration and a clock reading far from overflow.
const LONGEST: Duration = Duration::from_secs(36_525 * 86_400);

/// Shows a size to three figures, in a form that [`size`] reads: `512 B`, `1.5 MiB`.
pub fn show_size(bytes: u64) -> String {
    let mut value = bytes as f64;
    let mut unit = "B";
    for larger in ["KiB", "MiB", "GiB", "TiB", "PiB"] {
        if value < 1023.5 {
            break;
        }
        value /= 1024.0;
        unit = larger;
    }
    let decimals = usize::from(value < 100.0) + usize::from(value < 10.0);
    let scale = 10f64.powi(decimals as i32);
    format!("{} {unit}", (value * scale).round() / scale)
}

/// Shows a count with its thousands marked: `1,234,567`.
pub fn show_count(count: u64) -> String {
    match count {
        0..1000 => count.to_string(),
        _ => format!("{},{:03}", show_count(count / 1000), count % 1000),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_read_as_people_type_them() {
        for (text, bytes) in [
            ("0", 0),
            ("690", 690),
            ("1_000 bytes", 1000),
            ("220kB", 220_000),
            ("1.1MB", 1_100_000),
            ("512mb", 512_000_000),
            (" 512 MiB ", 512 << 20),
            ("512\u{a0}Mi", 512 << 20),
            ("1.5g", 3 << 29),
            (".5K", 512),
        ] {
            assert_eq!(size(text), Ok(bytes), "{text}");
        }
    }

    #[test]
    fn a_bad_size_is_refused_with_its_cause() {
        for (text, cause) in [
            ("", "a number and a unit"),
            ("-1MB", "a number and a unit"),
            ("1.2.3MB", "a number and a unit"),
            ("1,5GB", "without commas"),
            ("1.500", "needs a unit"),
            ("5 parsecs", "the units are"),
            ("5é", "the units are"),
            ("99999999999TiB", "too large"),
        ] {
            let error = size(text).unwrap_err().to_string();
            assert!(error.contains(cause), "{text}: {error}");
        }
    }

    #[test]
    fn durations_need_a_unit_unless_zero() {
        for (text, ms) in [
            ("0", 0),
            ("500ms", 500),
            ("2 S", 2000),
            ("5M", 300_000),
            ("1.5h", 5_400_000),
            ("1h 30m", 5_400_000),
        ] {
            assert_eq!(duration(text), Ok(Duration::from_millis(ms)), "{text}");
        }
        for (text, cause) in [("30", "needs a unit"), ("-1s", "write it"), ("999y", "100")] {
            assert!(duration(text).unwrap_err().to_string().contains(cause));
        }
    }

    #[test]
    fn amounts_are_shown_briefly() {
        let shown = [0, 1023, 1536, (1 << 20) - 1, 113_175_461].map(show_size);
        assert_eq!(shown, ["0 B", "1023 B", "1.5 KiB", "1 MiB", "108 MiB"]);
        assert_eq!(show_count(1_004_067), "1,004,067");
    }
}
