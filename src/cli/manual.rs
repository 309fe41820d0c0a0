//! `pannier completions` and `pannier man`, both made from the argument parser.

use clap::CommandFactory;
use clap_mangen::Man;

use super::{Cli, print};

const CLOSING_SECTIONS: &str = "\
.SH ENVIRONMENT
.TP
.B PANNIER_CONFIG
The settings file, where \\-\\-config names none.
.TP
.BI PANNIER_ SECTION __ KEY
Any setting, such as PANNIER_CACHE__CAPACITY=2GB. It overrides the file, and flags override it.
.B pannier config print
lists the settings.
.TP
.B BROWSER
The program with which
.B pannier dashboard
opens its link, in place of the system's default.
.SH SIGNALS
.TP
.BR SIGTERM \", \" SIGINT
Finish the requests under way, flush the store and exit, as for
.BR \"pannier stop\" .
.TP
.B SIGHUP
Read the rules, partitions, capacity and policy again, and reopen the access log, as for
.BR \"pannier reload\" .
A file with a mistake leaves the old rules in force.
";

pub fn completions(shell: clap_complete::Shell) -> anyhow::Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "pannier", &mut script);
    print(script)
}

/// One page for all commands, so that there is one file to install.
pub fn page() -> anyhow::Result<()> {
    let mut command = Cli::command().disable_help_subcommand(true);
    command.build();
    let mut page = Vec::new();
    let man = Man::new(command.clone());
    man.render_title(&mut page)?;
    man.render_name_section(&mut page)?;
    man.render_synopsis_section(&mut page)?;
    man.render_options_section(&mut page)?;

    page.extend(b".SH COMMANDS\n");
    for subcommand in command.get_subcommands() {
        let man = Man::new(subcommand.clone());
        let mut part = Vec::new();
        man.render_synopsis_section(&mut part)?;
        part.extend(b".PP\n");
        man.render_description_section(&mut part)?;
        man.render_options_section(&mut part)?;
        page.extend(format!(".SS {}\n", subcommand.get_name()).bytes());
        let part = String::from_utf8_lossy(&part);
        for line in part.lines().filter(|line| !line.starts_with(".SH")) {
            page.extend(line.bytes().chain(*b"\n"));
        }
    }
    page.extend(CLOSING_SECTIONS.bytes());
    print(page)
}
