//! `pannier policies`: one line a policy, or the parameters of one.

use crate::policy::{self, Row, Spec};

#[derive(clap::Args)]
pub struct Args {
    /// Show this policy's parameters
    #[arg(value_name = "NAME")]
    policy: Option<Spec>,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    super::print(match args.policy {
        Some(spec) => details(spec.row()),
        None => list(),
    })
}

fn list() -> String {
    let mut text = String::new();
    for row in policy::table() {
        let default = if row.name == policy::DEFAULT {
            " (the default)"
        } else {
            ""
        };
        text += &format!("{:14} {}{default}\n", row.name, row.summary);
        for alias in row.aliases {
            text += &format!("{alias:14} another name for {}\n", row.name);
        }
    }
    text
}

fn details(row: &Row) -> String {
    let mut text = format!("{}: {}\n\n", row.name, row.summary);
    let Some(first) = row.parameters.first() else {
        return text + "It has no parameters.\n";
    };
    for it in row.parameters {
        let setting = format!("{}={}", it.name, it.default);
        text += &format!(
            "  {setting:16} {}\n  {:16} ({})\n",
            it.summary,
            "",
            it.expected()
        );
    }
    text + &format!(
        "\nSet one like this: --policy {}:{}={}\n",
        row.name, first.name, first.default
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_name_starts_one_line() {
        let list = list();
        let first_words = list.lines().filter_map(|line| line.split(' ').next());
        assert!(first_words.eq(policy::table().iter().flat_map(Row::names)));
    }

    #[test]
    fn example_in_the_details_is_a_valid_policy() {
        for row in policy::table()
            .iter()
            .filter(|it| !it.parameters.is_empty())
        {
            let details = details(row);
            let (_, example) = details.split_once("--policy ").unwrap();
            assert_eq!(example.parse::<Spec>().unwrap().name(), row.name);
        }
    }
}
