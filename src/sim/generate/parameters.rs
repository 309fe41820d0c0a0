//! A generator's name and parameters. Each is declared by the code that asks for it.

use std::fmt;
use std::ops::RangeInclusive;

use super::NAMES;
use crate::text::{self, nearest, printable};

/// A `--generate` value that cannot be used.
#[derive(Debug, thiserror::Error)]
#[error("{}", printable(.0))]
pub struct SpecError(String);

pub struct Parameters {
    name: &'static str,
    given: Vec<(String, String)>,
    /// Each parameter that the generator has read, with its value.
    taken: Vec<(&'static str, String)>,
}

impl Parameters {
    pub fn parse(spec: &str) -> Result<Self, SpecError> {
        let spec = spec.to_lowercase();
        let mut parts = spec.split([':', ',']).map(str::trim);
        let name = parts
            .next()
            .map(|name| if name == "normal" { "gaussian" } else { name })
            .unwrap_or_default();
        let name = NAMES
            .into_iter()
            .find(|&known| known == name)
            .ok_or_else(|| {
                SpecError(format!(
                    "no workload is called `{name}`{}; there are {}",
                    suggest(name, NAMES),
                    NAMES.join(", ")
                ))
            })?;
        let given = parts
            .filter(|part| !part.is_empty())
            .map(|part| match part.split_once('=') {
                Some((key, value)) => Ok((key.trim().replace('_', "-"), value.trim().to_owned())),
                None => Err(SpecError(format!(
                    "write `{part}` as name=value, as in zipf:alpha=0.9"
                ))),
            });
        Ok(Self {
            name,
            given: given.collect::<Result<_, _>>()?,
            taken: Vec::new(),
        })
    }

    pub fn name(&self) -> &'static str {
        self.name
    }

    /// A number, which may be written as a percentage.
    pub fn number(
        &mut self,
        key: &'static str,
        default: f64,
        range: RangeInclusive<f64>,
    ) -> Result<f64, SpecError> {
        self.take(key, default, range, "a number", number)
    }

    pub fn whole(
        &mut self,
        key: &'static str,
        default: f64,
        range: RangeInclusive<f64>,
    ) -> Result<u64, SpecError> {
        let whole = |text: &str| number(text).filter(|number| number.fract() == 0.0);
        Ok(self.take(key, default, range, "a whole number", whole)? as u64)
    }

    pub fn size(
        &mut self,
        key: &'static str,
        default: u64,
        range: RangeInclusive<u64>,
    ) -> Result<u64, SpecError> {
        self.take(key, default, range, "a size", |size| text::size(size).ok())
    }

    fn take<T: PartialOrd + fmt::Display>(
        &mut self,
        key: &'static str,
        default: T,
        range: RangeInclusive<T>,
        kind: &str,
        parse: impl Fn(&str) -> Option<T>,
    ) -> Result<T, SpecError> {
        let value = match self.given.iter().rfind(|(given, _)| given == key) {
            None => default,
            Some((_, text)) => parse(text)
                .filter(|value| range.contains(value))
                .ok_or_else(|| {
                    SpecError(format!(
                        "`{key}={text}` must be {kind} from {} to {}",
                        range.start(),
                        range.end()
                    ))
                })?,
        };
        self.taken.push((key, value.to_string()));
        Ok(value)
    }

    /// Refuses a given parameter that the generator has not read.
    pub fn finish(&self) -> Result<(), SpecError> {
        let known: Vec<&str> = self.taken.iter().map(|(key, _)| *key).collect();
        match self
            .given
            .iter()
            .find(|(key, _)| !known.contains(&key.as_str()))
        {
            None => Ok(()),
            Some((key, _)) => Err(SpecError(format!(
                "{} has no parameter `{key}`{}; it takes {}",
                self.name,
                suggest(key, known.iter().copied()),
                known.join(", ")
            ))),
        }
    }
}

/// The spec with every default filled in.
impl fmt::Display for Parameters {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name)?;
        self.taken
            .iter()
            .try_for_each(|(key, value)| write!(f, ":{key}={value}"))
    }
}

fn number(text: &str) -> Option<f64> {
    let text = text.replace('_', "");
    match text.strip_suffix('%') {
        Some(percent) => percent
            .trim_end()
            .parse()
            .ok()
            .map(|percent: f64| percent / 100.0),
        None => text.parse().ok(),
    }
}

fn suggest<'a>(word: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    nearest(word, known)
        .map(|name| format!(" (did you mean `{name}`?)"))
        .unwrap_or_default()
}
