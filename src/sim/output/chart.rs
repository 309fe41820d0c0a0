//! Charts as SVG, in the shape of a slide. Each carries its own styles, so it can be saved alone.

use super::measures::Unit;
use crate::text::escape_html;

const WIDTH: f64 = 960.0;
const HEIGHT: f64 = 540.0;
const TOP: f64 = 104.0;
const BOTTOM: f64 = 462.0;
const LEFT: f64 = 104.0;
const INK: &str = "#1c2430";
const MUTED: &str = "#5b6675";
const GRID: &str = "#e4e8ed";
const BACKGROUND_SERIES: &str = "#c3cad3";
/// About the width of a character of a label.
const CHARACTER: f64 = 10.5;
const LABEL_HEIGHT: f64 = 23.0;

pub struct Series {
    pub label: String,
    /// A series without a colour is drawn in grey, and named only under the pointer.
    pub colour: Option<&'static str>,
    pub dashed: bool,
    /// One for each capacity.
    pub values: Vec<f64>,
}

pub struct Chart {
    pub title: String,
    pub subtitle: String,
    pub unit: Unit,
    pub series: Vec<Series>,
}

impl Chart {
    /// Curves over capacities, which are given in rising order with their labels.
    pub fn curves(&self, axis: &str, capacities: &[(u64, String)]) -> String {
        let named = || self.series.iter().filter(|series| series.colour.is_some());
        let longest = named()
            .map(|series| series.label.len())
            .max()
            .unwrap_or(0)
            .clamp(9, 28);
        let right = WIDTH - 60.0 - longest as f64 * CHARACTER;
        let logs: Vec<f64> = capacities
            .iter()
            .map(|(capacity, _)| (*capacity as f64).ln())
            .collect();
        let span = (logs[logs.len() - 1] - logs[0]).max(f64::EPSILON);
        let xs: Vec<f64> = logs
            .iter()
            .map(|log| LEFT + 16.0 + (log - logs[0]) / span * (right - LEFT - 16.0))
            .collect();
        let (least, largest) = self.range();
        let ticks = ticks(least, largest, self.unit);
        let (low, high) = (ticks[0], ticks[ticks.len() - 1]);
        let y = |value: f64| BOTTOM - (value - low) / (high - low) * (BOTTOM - TOP);

        let mut svg = String::new();
        for &tick in &ticks {
            svg += &line(
                (LEFT, y(tick)),
                (right, y(tick)),
                if tick == 0.0 { MUTED } else { GRID },
            );
            svg += &text(
                (LEFT - 10.0, y(tick) + 6.0),
                "end",
                17,
                MUTED,
                &tick_label(tick, self.unit),
            );
        }
        let mut free_from = 0.0;
        for (&x, (_, label)) in xs.iter().zip(capacities) {
            svg += &line((x, BOTTOM), (x, BOTTOM + 6.0), MUTED);
            let half = label.len() as f64 * 4.6 + 4.0;
            if x - half >= free_from {
                svg += &text((x, BOTTOM + 27.0), "middle", 17, MUTED, label);
                free_from = x + half;
            }
        }
        svg += &text(
            ((LEFT + right) / 2.0, BOTTOM + 58.0),
            "middle",
            17,
            MUTED,
            axis,
        );

        // Later shapes lie on top: grey ones first, the best last.
        // The nested SVG element clips the curves that leave the axis.
        let (top, height) = (TOP - 8.0, BOTTOM - TOP + 14.0);
        svg += &format!(
            r#"<svg y="{top}" width="{WIDTH}" height="{height}" viewBox="0 {top} {WIDTH} {height}">"#
        );
        let grey = self.series.iter().filter(|series| series.colour.is_none());
        for series in grey.chain(named().rev()) {
            let points: Vec<_> = xs
                .iter()
                .zip(&series.values)
                .map(|(&x, &value)| (x, y(value)))
                .collect();
            svg += &self.curve(series, &points, capacities);
        }
        svg += "</svg>";
        let mut ends: Vec<_> = named()
            .filter_map(|series| Some((y(*series.values.last()?), series)))
            .collect();
        ends.sort_by(|a, b| a.0.total_cmp(&b.0));
        for (at, (end, series)) in spread(ends.iter().map(|(end, _)| *end))
            .into_iter()
            .zip(&ends)
        {
            let colour = series.colour.unwrap_or(MUTED);
            svg += &line((right + 8.0, *end), (right + 28.0, at), colour);
            svg += &bold(&text(
                (right + 33.0, at + 6.0),
                "start",
                19,
                colour,
                &series.label,
            ));
        }
        self.frame(HEIGHT, &svg)
    }

    fn curve(
        &self,
        series: &Series,
        points: &[(f64, f64)],
        capacities: &[(u64, String)],
    ) -> String {
        let path: Vec<_> = points
            .iter()
            .map(|(x, y)| format!("{x:.1},{y:.1}"))
            .collect();
        let (colour, width) = series
            .colour
            .map_or((BACKGROUND_SERIES, 1.2), |colour| (colour, 3.0));
        let dashes = if series.dashed { "8 6" } else { "none" };
        let label = escape_html(&series.label);
        let mut svg = format!(
            r#"<g class="series"><title>{label}</title><polyline points="{}" fill="none" stroke="{colour}" stroke-width="{width}" stroke-dasharray="{dashes}" stroke-linejoin="round"/>"#,
            path.join(" ")
        );
        if series.colour.is_some() && !series.dashed {
            for (((x, y), &value), (_, capacity)) in
                points.iter().zip(&series.values).zip(capacities)
            {
                let value = self.unit.show(value);
                svg += &format!(
                    r##"<circle cx="{x:.1}" cy="{y:.1}" r="4.5" fill="{colour}" stroke="#fff"><title>{label} at {capacity}: {value}</title></circle>"##
                );
            }
        }
        svg + "</g>\n"
    }

    /// One bar for each series, from its first value.
    pub fn bars(&self) -> String {
        let step = ((HEIGHT - TOP - 30.0) / self.series.len() as f64).clamp(26.0, 64.0);
        let longest = self
            .series
            .iter()
            .map(|series| series.label.len())
            .max()
            .unwrap_or(0);
        let left = 52.0 + longest.min(40) as f64 * CHARACTER;
        let scale = (WIDTH - 150.0 - left) / self.range().1.max(1e-9);
        let mut svg = String::new();
        let mut top = TOP;
        for series in &self.series {
            let (value, middle) = (series.values[0], top + step / 2.0);
            let (length, colour) = (value * scale, series.colour.unwrap_or(BACKGROUND_SERIES));
            svg += &text((left - 12.0, middle + 6.0), "end", 19, INK, &series.label);
            svg += &format!(
                r#"<rect x="{left:.1}" y="{:.1}" width="{length:.1}" height="{:.1}" fill="{colour}"/>"#,
                middle - step * 0.35,
                step * 0.7
            );
            svg += &bold(&text(
                (left + length + 10.0, middle + 6.0),
                "start",
                19,
                INK,
                &self.unit.show(value),
            ));
            top += step;
        }
        svg += &line((left, TOP), (left, top), MUTED);
        self.frame(top + 30.0, &svg)
    }

    /// The values that the axis must hold. Gains are scaled to the named curves, since one hopeless
    /// policy would flatten the rest.
    fn range(&self) -> (f64, f64) {
        let shown = self
            .series
            .iter()
            .filter(|series| self.unit != Unit::Points || series.colour.is_some());
        shown
            .flat_map(|series| &series.values)
            .fold((0.0, 0.0), |(least, largest), &value| {
                (value.min(least), value.max(largest))
            })
    }

    fn frame(&self, height: f64, body: &str) -> String {
        format!(
            r##"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {height:.0}" role="img" aria-label="{}" font-family="system-ui, Helvetica, Arial, sans-serif"><rect width="100%" height="100%" fill="#fff"/>{}{}{body}</svg>"##,
            escape_html(&self.title),
            bold(&text((32.0, 46.0), "start", 28, INK, &self.title)),
            text((32.0, 74.0), "start", 17, MUTED, &self.subtitle),
        )
    }
}

fn line((x1, y1): (f64, f64), (x2, y2): (f64, f64), colour: &str) -> String {
    format!(r#"<path d="M{x1:.1} {y1:.1}L{x2:.1} {y2:.1}" stroke="{colour}"/>"#)
}

fn text((x, y): (f64, f64), anchor: &str, size: u32, colour: &str, words: &str) -> String {
    let words = escape_html(words);
    format!(
        r#"<text x="{x:.1}" y="{y:.1}" text-anchor="{anchor}" font-size="{size}" fill="{colour}">{words}</text>"#
    )
}

fn bold(shapes: &str) -> String {
    format!(r#"<g font-weight="600">{shapes}</g>"#)
}

/// Round values that take in `least`, 0 and `largest`.
fn ticks(least: f64, largest: f64, unit: Unit) -> Vec<f64> {
    let (base, shortest) = match unit {
        Unit::Bytes => (1024f64.powf(largest.max(1.0).log(1024.0).floor()), 5.0),
        Unit::Count => (1.0, 5.0),
        Unit::Ratio | Unit::Points | Unit::Seconds => (1.0, 0.001),
    };
    let (least, largest) = (least / base, largest.max(least + shortest) / base);
    let span = largest - least;
    let power = 10f64.powf((span / 6.0).log10().floor());
    let step = [1.0, 2.0, 5.0]
        .map(|digit| digit * power)
        .into_iter()
        .find(|step| span / step <= 6.0);
    let step = step.unwrap_or(10.0 * power);
    let steps = (least / step + 1e-9).floor() as i32..=(largest / step - 1e-9).ceil() as i32;
    steps.map(|index| f64::from(index) * step * base).collect()
}

fn tick_label(value: f64, unit: Unit) -> String {
    // As f32, which prints 0.30000000000000004 as 0.3.
    match unit {
        _ if value == 0.0 => "0".into(),
        Unit::Ratio => format!("{}%", (value * 100.0) as f32),
        Unit::Points => format!("{:+}", (value * 100.0) as f32),
        Unit::Seconds if value < 1.0 => format!("{} ms", (value * 1000.0) as f32),
        Unit::Seconds => format!("{} s", value as f32),
        Unit::Count if value >= 1e6 => format!("{} M", (value / 1e6) as f32),
        Unit::Count | Unit::Bytes => unit.show(value),
    }
}

/// Moves labels, given from the top down, until none covers another or the axis.
fn spread(wanted: impl Iterator<Item = f64>) -> Vec<f64> {
    // Labels that would touch form a run, centred on where its members want to be.
    let mut runs: Vec<(f64, f64)> = Vec::new();
    let first = |(sum, count): (f64, f64)| {
        let height = (count - 1.0) * LABEL_HEIGHT;
        (sum / count - height / 2.0)
            .min(BOTTOM - height)
            .max(TOP - 4.0)
    };
    for y in wanted {
        let mut run = (y, 1.0);
        while let Some(above) =
            runs.pop_if(|above| first(*above) + above.1 * LABEL_HEIGHT > first(run))
        {
            run = (above.0 + run.0, above.1 + run.1);
        }
        runs.push(run);
    }
    let places = runs.into_iter().flat_map(|run| {
        (0..run.1 as u32).map(move |index| first(run) + f64::from(index) * LABEL_HEIGHT)
    });
    places.collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_axis_has_round_steps_that_cover_the_data() {
        let labels = |largest, unit| {
            ticks(0.0, largest, unit)
                .iter()
                .map(|&tick| tick_label(tick, unit))
                .collect::<Vec<_>>()
                .join(" ")
        };
        assert_eq!(labels(0.27, Unit::Ratio), "0 5% 10% 15% 20% 25% 30%");
        assert_eq!(labels(1.0, Unit::Ratio), "0 20% 40% 60% 80% 100%");
        assert_eq!(
            ticks(-0.3, 2.0, Unit::Points),
            [-0.5, 0.0, 0.5, 1.0, 1.5, 2.0]
        );
        assert_eq!(labels(0.0, Unit::Count), "0 1 2 3 4 5");
        assert_eq!(
            labels(2.9 * 1024.0, Unit::Bytes),
            "0 512 B 1 KiB 1.5 KiB 2 KiB 2.5 KiB 3 KiB"
        );
    }

    #[test]
    fn labels_keep_apart_and_above_the_axis() {
        let places = spread([200.0, 200.0, 300.0, BOTTOM, BOTTOM].into_iter());
        assert_eq!(places, [188.5, 211.5, 300.0, BOTTOM - LABEL_HEIGHT, BOTTOM]);
    }
}
