//! The commands and flags that `--help` lists.

use std::collections::BTreeSet;
use std::path::Path;
use std::process::Command;

use anyhow::{Result, ensure};

use super::release::Versions;

/// Released defaults that gave wrong results, and have been corrected.
const CORRECTED: [&str; 1] = [
    // It still holds for small video. Larger video lost most of its frames at this rate.
    "weir video send: --start-rate VALUE by default 300kbit",
];

/// What a command line may and must contain, as statements that can be compared between versions.
#[derive(Default)]
struct Grammar {
    /// The commands, flags, values and defaults that a script may rely on. None may go away.
    offers: BTreeSet<String>,
    /// The flags and arguments that a script has to give. None may be added to a released command.
    demands: BTreeSet<String>,
    commands: BTreeSet<String>,
}

pub fn check(versions: &Versions) -> Result<String> {
    let (released, present) = (Grammar::of(&versions.released)?, Grammar::of(&versions.present)?);
    let (commands, offers) = (released.commands.len(), released.offers.len());
    ensure!(commands > 1, "the released help lists no commands");
    let breaks = present.breaks(&released);
    ensure!(breaks.is_empty(), "{}", breaks.join("; "));
    Ok(format!("{commands} commands, with {offers} flags, arguments, values and defaults"))
}

impl Grammar {
    fn of(binary: &Path) -> Result<Self> {
        let (mut grammar, mut pending) = (Self::default(), vec!["weir".to_string()]);
        while let Some(command) = pending.pop() {
            let words = command.split(' ').skip(1);
            let help = testbed::output(Command::new(binary).args(words).arg("--help"))?;
            pending.extend(grammar.read(&command, &help));
        }
        Ok(grammar)
    }

    /// Adds what the `help` of one command states, and returns the command's subcommands.
    fn read(&mut self, command: &str, help: &str) -> Vec<String> {
        self.commands.insert(command.into());
        let (mut section, mut subject, mut arguments) = ("", String::new(), 0);
        let mut subcommands = Vec::new();
        for line in help.lines().filter(|line| !line.trim().is_empty()) {
            let text = line.trim_start();
            // An entry is indented less than the further lines of its description.
            let is_entry = line.len() - text.len() <= 6;
            let entry = text.split("  ").next().unwrap_or_default();
            let mut offer = |what: &str| self.offers.insert(format!("{command}: {what}"));
            if let Some(usage) = line.strip_prefix("Usage: ") {
                self.demands.extend(demands(usage).map(|it| format!("{command}: {it}")));
            } else if text == line {
                section = line;
            } else if section == "Commands:" {
                subcommands
                    .extend((is_entry && entry != "help").then(|| format!("{command} {entry}")));
            } else {
                if is_entry && entry.starts_with('-') {
                    let value = if entry.contains('<') { " VALUE" } else { "" };
                    for name in entry.split([' ', ',']).filter(|word| word.starts_with('-')) {
                        subject = format!("{name}{value}");
                        offer(&subject);
                    }
                } else if is_entry {
                    arguments += 1;
                    subject = format!("argument {arguments}");
                    offer(&subject);
                }
                details(text).iter().for_each(|detail| _ = offer(&format!("{subject} {detail}")));
            }
        }
        subcommands
    }

    /// One line for each thing that a script written for `released` could trip over.
    fn breaks(&self, released: &Self) -> Vec<String> {
        let is_kept = |statement: &&String| {
            let command = statement.split(':').next().unwrap_or_default();
            released.commands.contains(command) && self.commands.contains(command)
        };
        let commands = released.commands.difference(&self.commands);
        let gone = commands.chain(released.offers.difference(&self.offers).filter(is_kept));
        let demanded = self.demands.difference(&released.demands).filter(is_kept);
        let gone = gone.filter(|it| !CORRECTED.contains(&it.as_str()));
        let gone = gone.map(|it| format!("`{it}` is gone"));
        gone.chain(demanded.map(|it| format!("`{it}` is now required"))).collect()
    }
}

/// The flags and the numbered arguments that a usage line requires.
fn demands(usage: &str) -> impl Iterator<Item = String> {
    let (mut previous, mut arguments) = ("", 0);
    usage.split(' ').filter_map(move |word| {
        let follows_flag = std::mem::replace(&mut previous, word).contains("--");
        if word.starts_with("--") {
            Some(word.into())
        } else if word.starts_with("<--") {
            Some("one of several flags".into())
        } else if word.starts_with('<') && !follows_flag {
            arguments += 1;
            Some(format!("argument {arguments}"))
        } else {
            None
        }
    })
}

/// The possible values, the default and the environment variable that one line of help names.
fn details(line: &str) -> Vec<String> {
    let bracketed = |label: &str| Some(line.split_once(label)?.1.split_once(']')?.0);
    let listed = line.strip_prefix("- ").and_then(|rest| rest.split(':').next());
    let values = bracketed("[possible values: ").into_iter().flat_map(|list| list.split(", "));
    // A default of several words is prose, which may be reworded.
    let default = bracketed("[default: ").filter(|it| !it.contains(' '));
    let variable = bracketed("[env: ").and_then(|it| it.split('=').next());
    (values.chain(listed).map(|it| format!("= {it}")))
        .chain(default.map(|it| format!("by default {it}")))
        .chain(variable.map(|it| format!("from ${it}")))
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    const HELP: &str = "Send a file

Usage: weir send [OPTIONS] --rate <RATE> <TOPIC> [FILE]

Commands:
  now    Send at once
  help   Print this message

Arguments:
  <TOPIC>
          Possible values:
          - groups: Who has joined what
          - maps:   The BPF maps
  [FILE]  What to send

Options:
  -o, --output <PATH>  Where to put it [env: WEIR_OUTPUT=] [default: here]
      --rate <RATE>    How fast [default: as fast as it goes]
      --shell <NAME>   For which shell [possible values: bash, zsh]
      --json           Print JSON
";

    fn breaks(from: &str, to: &str) -> Vec<String> {
        assert!(HELP.contains(from));
        let grammar = |help: &str| {
            let mut grammar = Grammar::default();
            for subcommand in grammar.read("send", help) {
                grammar.read(&subcommand, "Usage: weir send sub <NAME>");
            }
            grammar
        };
        grammar(&HELP.replace(from, to)).breaks(&grammar(HELP))
    }

    #[test]
    fn additions_and_new_wording_break_nothing() {
        for (from, to) in [
            ("Print JSON", "Print JSON\n      --new <N>  A new flag"),
            ("Send at once", "Send at once\n  later  A new command"),
            ("bash, zsh", "bash, fish, zsh"),
            ("as fast as it goes", "without a limit"),
            ("<RATE>", "<SPEED>"),
            ("--rate <RATE> <TOPIC>", "<TOPIC>"),
        ] {
            assert_eq!(breaks(from, to), [""; 0], "{to}");
        }
    }

    #[test]
    fn whatever_a_script_could_trip_over_is_a_break() {
        for (from, to, expected) in [
            ("  now ", "  soon", "`send now` is gone"),
            ("--json  ", "--yaml  ", "`send: --json` is gone"),
            ("--json  ", "--json <STYLE>  ", "`send: --json` is gone"),
            ("-o, ", "    ", "`send: -o VALUE` is gone"),
            ("- maps: ", "- tables: ", "`send: argument 1 = maps` is gone"),
            ("bash, zsh", "bash", "`send: --shell VALUE = zsh` is gone"),
            ("here]", "there]", "`send: --output VALUE by default here` is gone"),
            ("WEIR_OUTPUT", "OUTPUT", "`send: --output VALUE from $WEIR_OUTPUT` is gone"),
            ("  [FILE]  What to send\n", "", "`send: argument 2` is gone"),
            ("<TOPIC> [FILE]", "<TOPIC> <FILE>", "`send: argument 2` is now required"),
            ("[OPTIONS]", "[OPTIONS] --shell <NAME>", "`send: --shell` is now required"),
        ] {
            assert_eq!(breaks(from, to), [expected]);
        }
    }
}
