//! Logs with one JSON object for each request: Caddy's, nginx's, Envoy's, CloudFront's and pannier's.
//!
//! The objects may be one a line, with a prefix or not, or indented, or the items of an array.

use std::borrow::Cow;

use serde_json::Value;

use super::builder::{Builder, Skip};
use super::error::ReadError;
use super::exchange::text_of;
use super::fields::{Fields, Meaning};
use super::format::{Format, Sample};

/// An object that has not ended after this many bytes is taken for a line that was cut short.
const MAX_OBJECT_BYTES: usize = 1 << 20;
/// The members that hold further fields. Others, such as a request's headers, are passed over.
const GROUPS: [&str; 5] = ["request", "response", "http", "httpRequest", "jsonPayload"];
/// The members in which Docker and log collectors keep a program's line.
const WRAPPERS: [&str; 2] = ["log", "message"];

#[derive(Default)]
pub struct Json {
    objects: Objects,
}

impl Json {
    /// How many requests it finds in the sample.
    pub fn count(sample: &Sample) -> usize {
        let (mut objects, mut count) = (Objects::default(), 0);
        for &(number, line) in sample {
            for found in objects.feed(number, &text_of(line)) {
                count += usize::from(found.object.is_some_and(|it| fields(&it, "").is_request()));
            }
        }
        count
    }
}

impl Format for Json {
    fn name(&self) -> String {
        "JSON log".into()
    }

    fn line(&mut self, number: u64, line: &[u8], into: &mut Builder) -> Result<(), ReadError> {
        for found in self.objects.feed(number, &text_of(line)) {
            match found.object.map(|object| fields(&object, &found.prefix)) {
                None => into.skip(found.line, Skip::Malformed),
                Some(fields) => match fields.exchange() {
                    Ok(exchange) => into.add(found.line, exchange.record())?,
                    Err(why) => into.skip(found.line, why),
                },
            }
        }
        Ok(())
    }

    fn finish(&mut self, into: &mut Builder) -> Result<(), ReadError> {
        if self.objects.depth > 0 {
            into.skip(self.objects.began, Skip::Malformed);
        }
        Ok(())
    }
}

/// `prefix` is what stood before the object on its line. Caddy's console format has the time there.
fn fields(object: &Value, prefix: &str) -> Fields<'static> {
    let mut fields = Fields::default();
    gather(object, &mut fields);
    if let Some((time, _)) = prefix.split_once('\t')
        && let Some(meaning) = Meaning::of("datetime")
    {
        fields.set(meaning, time.to_owned().into());
    }
    if fields.is_request() {
        return fields;
    }
    let mut wrapped = WRAPPERS.iter().filter_map(|name| object[name].as_str());
    match wrapped.find_map(|line| serde_json::from_str(line).ok()) {
        Some(inner) => self::fields(&inner, ""),
        None => fields,
    }
}

fn gather(object: &Value, fields: &mut Fields) {
    for (name, value) in object.as_object().into_iter().flatten() {
        if value.is_object() && GROUPS.contains(&name.as_str()) {
            gather(value, fields);
        } else if let Some(meaning) = Meaning::of(name) {
            match value {
                Value::String(text) => fields.set(meaning, Cow::Owned(text.clone())),
                Value::Number(number) => fields.set(meaning, number.to_string().into()),
                Value::Null => fields.set(meaning, "".into()),
                _ => {}
            }
        }
    }
}

/// An object, or text that should have been one.
struct Found {
    line: u64,
    prefix: String,
    object: Option<Value>,
}

/// Finds the outermost objects in lines of text.
#[derive(Default)]
struct Objects {
    /// The object so far, the line on which it began, and how many of its braces are open.
    text: Vec<u8>,
    began: u64,
    depth: usize,
    /// Whether the object's first line held only its brace, as when a program has indented it.
    indented: bool,
}

impl Objects {
    /// The objects that end on this line.
    ///
    /// It also mends what nginx writes without `escape=json`: `\xHH` in a string, and a bare `-`.
    fn feed(&mut self, number: u64, line: &str) -> Vec<Found> {
        let mut found = Vec::new();
        let mut prefix = "";
        let (mut quoted, mut escaped) = (false, false);
        let bytes = line.as_bytes();
        for (at, &byte) in bytes.iter().enumerate() {
            if self.depth == 0 {
                if byte != b'{' {
                    continue;
                }
                prefix = if found.is_empty() { &line[..at] } else { "" };
                self.text.clear();
                self.began = number;
                self.indented = bytes[at + 1..].trim_ascii().is_empty();
            }
            match byte {
                b'x' if escaped => self.text.extend_from_slice(b"u00"),
                b'-' if !quoted && !bytes.get(at + 1).is_some_and(u8::is_ascii_digit) => {
                    self.text.extend_from_slice(b"null");
                }
                _ => self.text.push(byte),
            }
            match byte {
                b'"' if !escaped => quoted = !quoted,
                b'{' if !quoted => self.depth += 1,
                b'}' if !quoted => self.depth -= 1,
                _ => {}
            }
            escaped = quoted && !escaped && byte == b'\\';
            if self.depth == 0 {
                found.push(Found {
                    line: self.began,
                    prefix: prefix.to_owned(),
                    object: serde_json::from_slice(&self.text).ok(),
                });
            }
        }
        let cut_short = self.depth > 0 && (!self.indented || self.text.len() > MAX_OBJECT_BYTES);
        let stray = self.depth == 0 && found.is_empty() && !matches!(line.trim(), "[" | "]" | ",");
        if cut_short || stray {
            self.depth = 0;
            found.push(Found {
                line: number,
                prefix: String::new(),
                object: None,
            });
        }
        found
    }
}
