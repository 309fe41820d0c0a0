//! One HTML page of charts and tables that needs no script and no other file.

use super::chart::{Chart, Series};
use super::measures::{self, Measure, Unit};
use super::{blocks, label, name_columns};
use crate::policy::Spec;
use crate::sim::{Outcome, Study};
use crate::text::{escape_html, printable};

/// After Okabe and Ito, whose colours people with colour blindness tell apart; darkened for text.
const COLOURS: [&str; 7] = [
    "#0072b2", "#d55e00", "#00875f", "#b8538f", "#b98200", "#3a9fd8", "#5e45a8",
];
const OFFLINE_COLOUR: &str = "#3d4754";
/// Always in colour: the policy that most caches use, and the thesis's.
const BASELINES: [&str; 2] = ["lru", "lfu-ss"];

/// One policy, or policy and mode, at every capacity in rising order.
struct Contender<'a> {
    label: String,
    policy: &'a Spec,
    colour: Option<&'static str>,
    outcomes: Vec<&'a Outcome>,
}

struct Page<'a> {
    study: &'a Study,
    name: String,
    /// The best first; modes stay in the order given.
    contenders: Vec<Contender<'a>>,
    capacities: Vec<(u64, String)>,
}

pub fn report(study: &Study) -> String {
    let page = Page::new(study);
    let compared = if study.has_modes() {
        "Consistency modes"
    } else {
        "Eviction policies"
    };
    let title = format!("{compared} on {}", escape_html(&page.name));
    format!(
        "<!doctype html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n\
         <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
         <meta http-equiv=\"Content-Security-Policy\" content=\"default-src 'none'; style-src 'unsafe-inline'\">\n\
         <title>{title}</title>\n<style>\n{}</style>\n<main>\n\
         <header><h1>{title}</h1><p>{}</p><p class=\"finding\">{}</p></header>\n{}{}{}{}</main>\n</html>\n",
        include_str!("report.css"),
        study.trace.summary(),
        page.finding().unwrap_or_default(),
        page.figures(),
        if study.has_modes() {
            String::new()
        } else {
            page.league()
        },
        page.every_measure(),
        page.method(),
    )
}

impl<'a> Page<'a> {
    fn new(study: &'a Study) -> Self {
        let mut outcomes: Vec<_> = study.outcomes.iter().collect();
        outcomes.sort_by_key(|outcome| outcome.case.capacity);
        let mut contenders: Vec<Contender> = Vec::new();
        for outcome in outcomes {
            let label = label(&outcome.case, study);
            match contenders
                .iter_mut()
                .find(|contender| contender.label == label)
            {
                Some(contender) => contender.outcomes.push(outcome),
                None => contenders.push(Contender {
                    label,
                    policy: &outcome.case.policy,
                    colour: None,
                    outcomes: vec![outcome],
                }),
            }
        }
        if !study.has_modes() {
            let objective = measures::objective(study);
            contenders.sort_by(|a, b| {
                b.mean(objective, study)
                    .total_cmp(&a.mean(objective, study))
            });
        }
        paint(&mut contenders);
        let capacities = contenders
            .iter()
            .take(1)
            .flat_map(|contender| &contender.outcomes)
            .map(|outcome| {
                let unit = if study.trace.sized {
                    Unit::Bytes
                } else {
                    Unit::Count
                };
                (
                    outcome.case.capacity,
                    unit.show(outcome.case.capacity as f64),
                )
            });
        Self {
            study,
            name: printable(&study.trace.name).into_owned(),
            capacities: capacities.collect(),
            contenders,
        }
    }

    /// The result in a sentence, as HTML.
    fn finding(&self) -> Option<String> {
        let study = self.study;
        let across = match &self.capacities[..] {
            [(only, _)] => format!("At {}", study.trace.show_capacity(*only)),
            several => format!("Averaged over {} capacities", several.len()),
        };
        let stated = |contender: &Contender, measure: Measure| {
            measure.unit.show(contender.mean(measure, study))
        };
        if study.has_modes() {
            let named = |label: &str| {
                self.contenders
                    .iter()
                    .find(|contender| contender.label == label)
            };
            let (single, batch) = (named("mmwp")?, named("mmwp-batch")?);
            return Some(format!(
                "{across}, <b>mmwp-batch</b> sends {} messages where <b>mmwp</b> sends {}. Stale reads: {} against {}.",
                stated(batch, measures::MESSAGES),
                stated(single, measures::MESSAGES),
                stated(batch, measures::STALE_READS),
                stated(single, measures::STALE_READS),
            ));
        }
        let objective = measures::objective(study);
        let mut online = self
            .contenders
            .iter()
            .filter(|contender| !contender.policy.is_offline());
        let best = online.next()?;
        let other = online
            .clone()
            .find(|contender| contender.label == "lru")
            .or_else(|| online.next())?;
        Some(format!(
            "{across}, <b>{}</b> has the highest {}: {}, against {} for {}.",
            escape_html(&best.label),
            objective.title.to_lowercase(),
            stated(best, objective),
            stated(other, objective),
            escape_html(&other.label),
        ))
    }

    fn figures(&self) -> String {
        let study = self.study;
        let link = format!("Wait per request at {}", study.model.link);
        let mut charts = if study.has_modes() {
            vec![
                (measures::MESSAGES, "Conditional requests and batches sent"),
                (measures::STALE_READS, "Reads served from an outdated copy"),
                (measures::WAITS, "Hits that first paid a round trip"),
                (
                    measures::DOWNLOADED,
                    "Bytes of misses and background refetches",
                ),
            ]
        } else {
            vec![
                (measures::HIT_RATIO, "Requests served from the cache"),
                (measures::BYTE_HIT_RATIO, "Bytes served from the cache"),
                (measures::MEAN_DOWNLOAD, &link),
                (measures::EVICTING_MISSES, "Misses that had to make room"),
            ]
        };
        charts.retain(|(measure, _)| measure.suits(study));
        charts.sort_by_key(|(measure, _)| measure.key != measures::objective(study).key);
        let mut figures: Vec<_> = charts
            .into_iter()
            .map(|(measure, meaning)| {
                self.figure(measure.title, meaning, measure.unit, self.series(measure))
            })
            .collect();
        figures.splice(1..1, self.gain_over_lru());
        figures.concat()
    }

    /// Curves of ratios lie close together; their distances from LRU's do not.
    fn gain_over_lru(&self) -> Option<String> {
        let measure = measures::objective(self.study);
        let mut series = self.series(measure);
        series.retain(|series| !series.dashed);
        let lru = series
            .iter()
            .find(|series| series.label == "lru")?
            .values
            .clone();
        for series in &mut series {
            series
                .values
                .iter_mut()
                .zip(&lru)
                .for_each(|(value, lru)| *value -= lru);
        }
        let meaning = format!("Percentage points of {}", measure.title.to_lowercase());
        (series.len() > 1 && lru.len() > 1)
            .then(|| self.figure("Gain over LRU", &meaning, Unit::Points, series))
    }

    fn series(&self, measure: Measure) -> Vec<Series> {
        let series = self.contenders.iter().map(|contender| Series {
            label: contender.label.clone(),
            colour: contender.colour,
            dashed: contender.is_bound(),
            values: contender
                .outcomes
                .iter()
                .map(|outcome| measure.of(outcome, self.study))
                .collect(),
        });
        series.collect()
    }

    fn figure(&self, title: &str, meaning: &str, unit: Unit, series: Vec<Series>) -> String {
        let Study { trace, model, .. } = self.study;
        let mut title = match self.name.chars().count() {
            ..=20 => format!("{title} on {}", self.name),
            _ => title.to_owned(),
        };
        let better = if matches!(unit, Unit::Ratio | Unit::Points) {
            "higher"
        } else {
            "lower"
        };
        let mut subtitle = format!("{meaning}; {better} is better");
        let grey = series
            .iter()
            .filter(|series| series.colour.is_none())
            .count();
        match self.capacities[..] {
            [(only, _)] => title += &format!(" at {}", trace.show_capacity(only)),
            _ if grey > 0 => subtitle += &format!("; {grey} more in grey"),
            _ => {}
        }
        let chart = Chart {
            title,
            subtitle,
            unit,
            series,
        };
        let each = if model.caches.get() > 1 {
            " of each cache"
        } else {
            ""
        };
        let counted = if trace.sized { "" } else { " in entries" };
        let svg = match self.capacities.len() {
            1 => chart.bars(),
            _ => chart.curves(
                &format!("Capacity{each}{counted} (log scale)"),
                &self.capacities,
            ),
        };
        format!("<figure>{svg}</figure>\n")
    }

    /// Every policy at every capacity, shaded by where it stands between the worst and the best.
    fn league(&self) -> String {
        let measure = measures::objective(self.study);
        let online = |contender: &&Contender| !contender.policy.is_offline();
        let mut html = format!(
            "<section><h2>{} by capacity</h2><table><tr><th class=\"name\">Policy",
            measure.title
        );
        html.extend(
            self.capacities
                .iter()
                .map(|(_, label)| format!("<th>{label}")),
        );
        html += "<tbody>\n";
        for contender in &self.contenders {
            html += &format!("<tr><td class=\"name\">{}", escape_html(&contender.label));
            for (column, outcome) in contender.outcomes.iter().enumerate() {
                let rivals = self
                    .contenders
                    .iter()
                    .filter(online)
                    .map(|rival| measure.of(rival.outcomes[column], self.study));
                let (worst, best) = rivals.fold((1.0f64, 0.0f64), |(worst, best), value| {
                    (worst.min(value), best.max(value))
                });
                let value = measure.of(outcome, self.study);
                let shade = if online(&contender) && best > worst {
                    ((value - worst) / (best - worst)).powi(3) * 0.4
                } else {
                    0.0
                };
                let class = if online(&contender) && value == best {
                    " class=\"best\""
                } else {
                    ""
                };
                html += &format!(
                    "<td{class} style=\"background:rgba(0,114,178,{shade:.2})\">{}",
                    measure.unit.show(value)
                );
            }
            html += "\n";
        }
        html += "</table><p>Darker is nearer the best at that capacity, which is in bold.";
        if self
            .contenders
            .iter()
            .any(|contender| contender.policy.is_offline())
        {
            html += " opt knows the future, so it does not compete; it ignores sizes, and is a bound only when they are equal.";
        }
        html + "</p></section>\n"
    }

    fn every_measure(&self) -> String {
        let open = if self.study.outcomes.len() <= 20 {
            " open"
        } else {
            ""
        };
        let mut html = format!("<section><details{open}><summary>All results</summary><table>");
        for (index, block) in blocks(self.study).iter().enumerate() {
            let (group, tag) = if index == 0 {
                ("thead", "th")
            } else {
                ("tbody", "td")
            };
            html += &format!("<{group}>\n");
            for row in block {
                html += "<tr>";
                for (column, cell) in row.iter().enumerate() {
                    let class = if column < name_columns(self.study) {
                        " class=\"name\""
                    } else {
                        ""
                    };
                    html += &format!("<{tag}{class}>{}", escape_html(cell));
                }
                html += "\n";
            }
        }
        html + "</table></details></section>\n"
    }

    fn method(&self) -> String {
        let Study { trace, model, .. } = self.study;
        let switch = |on| if on { "on" } else { "off" };
        let counters = if model.primed {
            "primed by one pass over the trace"
        } else {
            "start at zero"
        };
        let mut facts = vec![
            (
                "Trace",
                [trace.source.as_str()]
                    .into_iter()
                    .chain(trace.notes.iter().map(String::as_str))
                    .collect::<Vec<_>>()
                    .join("\n"),
            ),
            (
                "Caches",
                format!(
                    "{}, empty at the start; objective: {}",
                    model.caches, model.objective
                ),
            ),
            (
                "Backend",
                format!(
                    "hints {}, reports {}; counters {counters}",
                    switch(model.hints),
                    switch(model.reports)
                ),
            ),
            ("Link", model.link.to_string()),
        ];
        if self.study.has_modes() {
            let lifetimes = &model.lifetimes;
            facts.push((
                "Lifetimes",
                format!(
                    "ttl {:?}; mmwp {:?}; versions behind: {}",
                    lifetimes.ttl, lifetimes.mmwp_ttls, model.versions_behind
                ),
            ));
        }
        facts.push((
            "Made by",
            format!("pannier sim {}", env!("CARGO_PKG_VERSION")),
        ));
        let facts: String = facts
            .iter()
            .map(|(term, fact)| format!("<dt>{term}<dd>{}\n", escape_html(fact)))
            .collect();
        format!("<section><h2>Method</h2><dl>{facts}</dl></section>\n")
    }
}

impl Contender<'_> {
    /// Whether it is an offline policy, which is drawn as a bound and cannot be the winner.
    fn is_bound(&self) -> bool {
        self.policy.is_offline() && self.outcomes[0].case.mode.is_none()
    }

    fn mean(&self, measure: Measure, study: &Study) -> f64 {
        let sum: f64 = self
            .outcomes
            .iter()
            .map(|outcome| measure.of(outcome, study))
            .sum();
        sum / self.outcomes.len() as f64
    }
}

/// Gives the colours to the baselines and the leaders. More curves than that cannot be told apart.
fn paint(contenders: &mut [Contender]) {
    let is_baseline = |contender: &Contender| BASELINES.contains(&contender.label.as_str());
    let mut leaders = COLOURS.len()
        - contenders
            .iter()
            .filter(|contender| is_baseline(contender))
            .count();
    let mut colours = COLOURS.into_iter();
    for contender in contenders {
        if contender.is_bound() {
            contender.colour = Some(OFFLINE_COLOUR);
        } else if is_baseline(contender) {
            contender.colour = colours.next();
        } else if leaders > 0 {
            leaders -= 1;
            contender.colour = colours.next();
        }
    }
}
