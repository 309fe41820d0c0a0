//! Reads a trace in any of the known formats, and tells which by its first lines.

mod builder;
mod error;
mod exchange;
mod fields;
mod format;
mod json;
mod keys;
mod logs;
mod table;
#[cfg(test)]
mod tests;
mod values;
mod w3c;

use std::io::{BufRead, Cursor, Read};
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};

use self::builder::{Builder, Record, Skip};
use self::error::ReadError;
use self::format::{Format, Sample};
use super::Trace;
use crate::text::{self, Lines, har};

/// How many lines the format is told from. A log may open with many that are not requests.
const SAMPLE_LINES: usize = 1000;
const SAMPLE_BYTES: usize = 4 << 20;

/// Reads the trace at `path` (`-` is standard input), counting lines in `progress`.
pub fn read(path: &Path, progress: &AtomicU64) -> Result<Trace, ReadError> {
    let trace = parse(text::open(path)?, progress)?;
    Ok(Trace {
        name: name_of(path),
        ..trace
    })
}

fn name_of(path: &Path) -> String {
    let file = path
        .file_name()
        .unwrap_or(path.as_os_str())
        .to_string_lossy();
    let file = file.strip_suffix(".gz").unwrap_or(&file);
    match file.rsplit_once('.') {
        _ if file == "-" => "stdin",
        Some((stem, kind)) if !stem.is_empty() && kind.chars().all(char::is_alphabetic) => stem,
        _ => file,
    }
    .to_owned()
}

fn parse(mut reader: impl BufRead, progress: &AtomicU64) -> Result<Trace, ReadError> {
    let mut head = Vec::new();
    reader.by_ref().take(4096).read_to_end(&mut head)?;
    // A log that was truncated while open starts with zeros, but goes on as text.
    if head
        .split(|&byte| byte == 0)
        .filter(|run| !run.is_empty())
        .count()
        > 4
    {
        return Err(ReadError::Binary);
    }
    let is_har = har::begins(&head);
    let reader = Cursor::new(head).chain(reader);
    if is_har {
        parse_har(reader)
    } else {
        parse_lines(Lines::new(reader), progress)
    }
}

fn parse_lines(mut lines: Lines<impl BufRead>, progress: &AtomicU64) -> Result<Trace, ReadError> {
    let mut builder = Builder::new("line");
    let mut first = Vec::new();
    let mut held = 0;
    while first.len() < SAMPLE_LINES && held < SAMPLE_BYTES {
        match lines
            .next_line()?
            .map(|(number, line)| (number, trim(line)))
        {
            None => break,
            Some((number, [])) => builder.skip(number, Skip::Blank),
            Some((number, line)) => {
                held += line.len();
                first.push((number, line.to_vec()));
            }
        }
    }
    let sample: Vec<_> = first
        .iter()
        .map(|(number, line)| (*number, &line[..]))
        .collect();
    let mut format = detect(&sample)?;
    for (number, line) in sample {
        format.line(number, line, &mut builder)?;
    }
    while let Some((number, line)) = lines.next_line()? {
        match trim(line) {
            [] => builder.skip(number, Skip::Blank),
            line => format.line(number, line, &mut builder)?,
        }
        progress.store(number, Ordering::Relaxed);
    }
    format.finish(&mut builder)?;
    builder.finish(format.name())
}

/// Empties a line of white space, and drops the byte-order mark that files joined with `cat` have
/// inside. Other white space stays, since a leading tab may mark an empty cell.
fn trim(line: &[u8]) -> &[u8] {
    if line.trim_ascii().is_empty() {
        return &[];
    }
    line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(line)
}

fn detect(sample: &Sample) -> Result<Box<dyn Format>, ReadError> {
    if sample.is_empty() {
        return Err(ReadError::Empty);
    }
    let (log, lines) = logs::Log::best_for(sample);
    let logs: [(Box<dyn Format>, usize); 3] = [
        (Box::new(log), lines),
        (Box::<json::Json>::default(), json::Json::count(sample)),
        (Box::<w3c::W3c>::default(), w3c::W3c::count(sample)),
    ];
    if let Some((log, 1..)) = logs.into_iter().max_by_key(|(_, requests)| *requests) {
        return Ok(log);
    }
    if let Some(table) = table::Table::detect(sample) {
        return Ok(Box::new(table));
    }
    Ok(Box::new(keys::Keys::detect(sample)?))
}

fn parse_har(reader: impl Read) -> Result<Trace, ReadError> {
    let entries = (1..).zip(har::entries(reader)?);
    let mut entries: Vec<_> = entries
        .map(|(number, entry)| (values::time(&entry.started), number, entry))
        .collect();
    // HAR 1.2 leaves the order of entries to the reader.
    if entries.iter().all(|(time, ..)| time.is_some()) {
        entries.sort_by_key(|(time, ..)| *time);
    }
    let mut builder = Builder::new("HAR item");
    for (time, number, entry) in &entries {
        let on_the_web = entry
            .url
            .get(..4)
            .is_some_and(|start| start.eq_ignore_ascii_case("http"));
        let record = Record {
            key: entry.url.as_bytes(),
            size: Some(entry.size.unwrap_or(0)),
            time: *time,
            elapsed: entry.elapsed,
            ..Record::default()
        };
        let record = if on_the_web {
            record.of_exchange(&entry.method, entry.status)
        } else {
            Err(Skip::Scheme)
        };
        builder.add(*number, record)?;
    }
    builder.finish("HAR file".into())
}
