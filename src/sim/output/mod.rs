//! A study's results: as a table for people, as CSV or JSON for programs, and as a page of charts.

mod chart;
mod measures;
mod report;

use std::io::{self, Write};

pub use self::report::report;
use super::{Case, Study};
use crate::text::escape_csv;

/// A case's name among those of the same capacity: its policy, its mode or both.
fn label(case: &Case, study: &Study) -> String {
    let one_policy = study
        .outcomes
        .iter()
        .all(|outcome| outcome.case.policy == case.policy);
    match case.mode {
        None => case.policy.to_string(),
        Some(mode) if one_policy => mode.to_string(),
        Some(mode) => format!("{}, {mode}", case.policy),
    }
}

/// The rows of the text and HTML tables, headings first: one block a capacity, with its best policy on top.
fn blocks(study: &Study) -> Vec<Vec<Vec<String>>> {
    let columns = measures::main(study);
    let objective = measures::objective(study);
    let modes = study.has_modes();
    let headings = ["Capacity", "Policy"]
        .into_iter()
        .chain(modes.then_some("Mode"));
    let headings = headings.chain(columns.iter().map(|measure| measure.title));
    let mut blocks = vec![vec![headings.map(String::from).collect()]];
    for block in study
        .outcomes
        .chunk_by(|a, b| a.case.capacity == b.case.capacity)
    {
        let mut block: Vec<_> = block.iter().collect();
        if !modes {
            block.sort_by(|a, b| objective.of(b, study).total_cmp(&objective.of(a, study)));
        }
        let rows = block.into_iter().map(|outcome| {
            let case = &outcome.case;
            let mut row = vec![
                study.trace.show_capacity(case.capacity),
                case.policy.to_string(),
            ];
            row.extend(case.mode.map(|mode| mode.to_string()));
            row.extend(columns.iter().map(|measure| measure.shown(outcome, study)));
            row
        });
        blocks.push(rows.collect());
    }
    blocks
}

/// How many columns of [`blocks`] hold names, not numbers.
fn name_columns(study: &Study) -> usize {
    2 + usize::from(study.has_modes())
}

pub fn table(study: &Study, out: &mut dyn Write) -> io::Result<()> {
    let blocks = blocks(study);
    let width = |column: usize| {
        blocks
            .iter()
            .flatten()
            .map(|row| row[column].len())
            .max()
            .unwrap_or(0)
    };
    let widths: Vec<usize> = (0..blocks[0][0].len()).map(width).collect();
    for (index, block) in blocks.iter().enumerate() {
        if index > 1 && block.len() > 1 {
            writeln!(out)?;
        }
        for row in block {
            let cells = row
                .iter()
                .zip(&widths)
                .enumerate()
                .map(|(column, (cell, &width))| {
                    if column < name_columns(study) {
                        format!("{cell:<width$}")
                    } else {
                        format!("{cell:>width$}")
                    }
                });
            writeln!(out, "{}", cells.collect::<Vec<_>>().join("  "))?;
        }
    }
    Ok(())
}

enum Value {
    Text(String),
    Number(String),
}

/// The rows of CSV and JSON.
fn records(study: &Study) -> Vec<Vec<(&'static str, Value)>> {
    let columns = measures::all(study);
    let records = study.outcomes.iter().map(|outcome| {
        let mut record = vec![
            ("trace", Value::Text(study.trace.name.clone())),
            ("capacity", Value::Number(outcome.case.capacity.to_string())),
            ("policy", Value::Text(outcome.case.policy.to_string())),
        ];
        record.extend(columns.iter().map(|measure| {
            (
                measure.key,
                Value::Number(measure.unit.plain(measure.of(outcome, study))),
            )
        }));
        record.extend(
            outcome
                .case
                .mode
                .map(|mode| ("mode", Value::Text(mode.to_string()))),
        );
        record
    });
    records.collect()
}

pub fn csv(study: &Study, out: &mut dyn Write) -> io::Result<()> {
    // Through a buffer, since the csv crate would hide which error a closed pipe is.
    let mut writer = csv::Writer::from_writer(Vec::new());
    for (index, record) in records(study).iter().enumerate() {
        if index == 0 {
            writer.write_record(record.iter().map(|(key, _)| key))?;
        }
        writer.write_record(record.iter().map(|(_, value)| match value {
            Value::Text(text) => escape_csv(text).into_owned(),
            Value::Number(number) => number.clone(),
        }))?;
    }
    out.write_all(&writer.into_inner().map_err(|error| error.into_error())?)
}

/// An array with one object a line, whose keys are the CSV's columns.
pub fn json(study: &Study, out: &mut dyn Write) -> io::Result<()> {
    let objects = records(study).into_iter().map(|record| {
        let members = record.into_iter().map(|(key, value)| match value {
            Value::Text(text) => format!("\"{key}\": {}", serde_json::Value::from(text)),
            Value::Number(number) => format!("\"{key}\": {number}"),
        });
        format!("  {{{}}}", members.collect::<Vec<_>>().join(", "))
    });
    writeln!(out, "[\n{}\n]", objects.collect::<Vec<_>>().join(",\n"))
}
