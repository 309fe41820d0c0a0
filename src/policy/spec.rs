//! A policy's name and parameters as people write them: `lru`, or `lru-k:k=2:period=7`.

use std::fmt;
use std::str::FromStr;

use super::{Objective, Parameter, Policy, Row, table};
use crate::text;

/// A policy of the table with a value for each of its parameters.
#[derive(Clone)]
pub struct Spec {
    row: &'static Row,
    /// The name it was asked for by, which may be an alias.
    name: &'static str,
    values: Vec<f64>,
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum SpecError {
    #[error("unknown policy {name:?}{}; `pannier policies` lists them", guess(*.nearest))]
    Policy {
        name: String,
        nearest: Option<&'static str>,
    },
    #[error("policy {policy} has no parameter {name:?}{}; it takes {takes}", guess(*.nearest))]
    Parameter {
        policy: &'static str,
        name: String,
        nearest: Option<&'static str>,
        takes: String,
    },
    #[error("{policy}:{name} must be {expected}, not {value:?}")]
    Value {
        policy: &'static str,
        name: &'static str,
        expected: String,
        value: String,
    },
    #[error("unknown objective {0:?}; it is `objects` or `bytes`")]
    Objective(String),
}

fn guess(nearest: Option<&str>) -> String {
    nearest.map_or_else(String::new, |name| format!(" (did you mean `{name}`?)"))
}

impl Spec {
    pub fn name(&self) -> &'static str {
        self.name
    }

    pub fn row(&self) -> &'static Row {
        self.row
    }

    /// Whether it needs to know the future, and so runs only in the simulator.
    pub fn is_offline(&self) -> bool {
        self.row.offline
    }

    pub(super) fn build(&self, objective: Objective) -> Box<dyn Policy> {
        (self.row.build)(&self.values, objective)
    }

    fn named(name: &str) -> Result<Self, SpecError> {
        let wanted = name.to_ascii_lowercase().replace('_', "-");
        for row in table() {
            if let Some(name) = row.names().find(|name| *name == wanted) {
                let values = row.parameters.iter().map(|it| it.default).collect();
                return Ok(Self { row, name, values });
            }
        }
        let names = || table().iter().flat_map(Row::names);
        let but_for_hyphens = names().find(|it| it.replace('-', "") == wanted.replace('-', ""));
        Err(SpecError::Policy {
            name: name.to_owned(),
            nearest: but_for_hyphens.or_else(|| text::nearest(&wanted, names())),
        })
    }

    fn set(&mut self, name: &str, value: &str) -> Result<(), SpecError> {
        let names = || self.row.parameters.iter().map(|it| it.name);
        let Some(index) = names().position(|it| it.eq_ignore_ascii_case(name)) else {
            return Err(SpecError::Parameter {
                policy: self.name,
                name: name.to_owned(),
                nearest: text::nearest(name, names()),
                takes: match names().collect::<Vec<_>>() {
                    names if names.is_empty() => "none".to_owned(),
                    names => names.join(", "),
                },
            });
        };
        let parameter = &self.row.parameters[index];
        self.values[index] = parameter.read(value).ok_or_else(|| SpecError::Value {
            policy: self.name,
            name: parameter.name,
            expected: parameter.expected(),
            value: value.to_owned(),
        })?;
        Ok(())
    }
}

impl Parameter {
    /// Reads a number, a percentage or a size, if it is within range.
    fn read(&self, text: &str) -> Option<f64> {
        let value = match text.strip_suffix('%') {
            Some(percent) => percent.trim().parse::<f64>().ok()? / 100.0,
            None => match text.parse() {
                Ok(number) => number,
                Err(_) => text::size(text).ok()? as f64,
            },
        };
        let fits = (self.min..=self.max).contains(&value) && (!self.whole || value.fract() == 0.0);
        // `abs` turns -0 into 0.
        fits.then_some(value.abs())
    }

    /// The values it may take, in words.
    pub fn expected(&self) -> String {
        let kind = if self.whole { "whole number" } else { "number" };
        format!("a {kind} from {} to {}", self.min, self.max)
    }
}

impl FromStr for Spec {
    type Err = SpecError;

    fn from_str(text: &str) -> Result<Self, SpecError> {
        let mut parts = text.split(':').map(str::trim);
        let mut spec = Self::named(parts.next().unwrap_or_default())?;
        for part in parts {
            let (name, value) = part.split_once('=').unwrap_or((part, ""));
            spec.set(name.trim(), value.trim())?;
        }
        Ok(spec)
    }
}

/// Writes the name and the parameters that differ from their defaults.
impl fmt::Display for Spec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut text = self.name.to_owned();
        for (parameter, &value) in self.row.parameters.iter().zip(&self.values) {
            if value != parameter.default {
                text += &format!(":{}={value}", parameter.name);
            }
        }
        f.pad(&text)
    }
}

impl fmt::Debug for Spec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl PartialEq for Spec {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name && self.values == other.values
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn error(text: &str) -> String {
        text.parse::<Spec>().unwrap_err().to_string()
    }

    #[test]
    fn spec_prints_what_differs_from_the_defaults() {
        for (typed, printed) in [
            (" LRU_K : K = 2 : period=7", "lru-k:k=2"),
            ("slru:protected=50%", "slru:protected=0.5"),
            ("lru-threshold:size=1MiB", "lru-threshold:size=1048576"),
            ("rr", "rr"),
        ] {
            let spec: Spec = typed.parse().unwrap();
            assert_eq!(spec.to_string(), printed);
            assert_eq!(printed.parse(), Ok(spec));
        }
    }

    #[test]
    fn misspelling_is_answered_with_the_nearest_name() {
        assert!(error("seive").contains("`sieve`"));
        assert!(error("lruk").contains("`lru-k`"));
        assert!(error("lru-k:perod=1").contains("`period`"));
        assert!(error("lru:k=1").ends_with("it takes none"));
    }

    #[test]
    fn value_out_of_range_is_refused_with_the_range() {
        for value in ["0", "2.5", "NaN", "inf", "-1", "", "many"] {
            assert!(error(&format!("lru-k:k={value}")).contains("a whole number from 1 to 16"));
        }
    }
}
