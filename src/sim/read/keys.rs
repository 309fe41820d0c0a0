//! One key a line: the format of last resort, which must not swallow a table or an unknown log.

use super::builder::{Builder, Record, Skip};
use super::error::ReadError;
use super::format::{Format, Sample};

pub struct Keys {
    /// The number of the first line that is not a title.
    first: u64,
}

/// Lines at the top that may be a title.
const MAX_TITLE_LINES: usize = 3;

impl Keys {
    pub fn detect(sample: &Sample) -> Result<Self, ReadError> {
        let lines = sample
            .iter()
            .map(|&(number, line)| (number, line.trim_ascii()));
        let lines: Vec<_> = lines.filter(|(_, line)| !line.starts_with(b"#")).collect();
        let mut in_columns = lines.iter().filter(|(_, line)| has_columns(line));
        if let Some((number, _)) = in_columns.next()
            && (in_columns.count() + 1) * 2 > lines.len()
        {
            return Err(ReadError::NoHeader(*number));
        }
        // Top lines are a title if they lack a trait that all the others, a clear majority, have.
        let traits: [fn(&[u8]) -> bool; 2] = [
            |line| line.iter().all(u8::is_ascii_digit),
            |line| !line.contains(&b' '),
        ];
        let titles = traits.into_iter().find_map(|is_key| {
            let titles = lines.iter().take_while(|(_, line)| !is_key(line)).count();
            let below = &lines[titles..];
            (titles <= MAX_TITLE_LINES
                && below.len() > titles * 2
                && below.iter().all(|(_, line)| is_key(line)))
            .then_some(titles)
        });
        let first = lines
            .get(titles.unwrap_or(0))
            .map_or(0, |(number, _)| *number);
        Ok(Self { first })
    }
}

/// Whether a line is several fields, as opposed to a URL or file name with punctuation in it.
fn has_columns(line: &[u8]) -> bool {
    let before_query = line.split(|&byte| byte == b'?').next().unwrap_or(line);
    let fields: Vec<_> = before_query
        .split(|byte| b",;\t ".contains(byte))
        .filter(|field| !field.is_empty())
        .collect();
    let is_number = |field: &&[u8]| {
        field
            .iter()
            .all(|byte| byte.is_ascii_digit() || b".\"".contains(byte))
    };
    let is_json = matches!(line, [b'{' | b'"', ..]) && memchr::memmem::find(line, b"\":").is_some();
    is_json || fields.len() > 3 || (fields.len() > 1 && fields.iter().any(is_number))
}

impl Format for Keys {
    fn name(&self) -> String {
        "list of keys".into()
    }

    fn line(&mut self, number: u64, line: &[u8], into: &mut Builder) -> Result<(), ReadError> {
        let key = line.trim_ascii();
        if number < self.first || key.starts_with(b"#") {
            return into.add(number, Err(Skip::Heading));
        }
        into.add(
            number,
            Ok(Record {
                key,
                ..Record::default()
            }),
        )
    }
}
