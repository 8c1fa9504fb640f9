//! The config that an import arrives at, and its text.

use std::fmt::{self, Display};

use ipnet::IpNet;

use super::lines::Line;
use crate::config::DEFAULT_TTL_THRESHOLD;
use crate::config::values::{quoted, spell_prefix};

/// The column in which the comment after a key starts.
const COMMENT_COLUMN: usize = 36;

/// A config that is being put together.
#[derive(Default)]
pub(super) struct Draft {
    /// What the reader has to know about the config as a whole.
    pub(super) preface: &'static str,
    pub(super) tables: Vec<Table>,
    /// What has to be said about single lines of the original.
    pub(super) remarks: Vec<String>,
}

impl Draft {
    /// Notes that `line`, or a part of it, has no counterpart, and `why`.
    pub(super) fn leave_out(&mut self, line: &Line, why: &str) {
        self.remarks.push(line.remark(why));
    }
}

/// One table of the config.
pub(super) struct Table(String);

impl Table {
    pub(super) fn interface(name: &str, is_upstream: bool, ttl_threshold: u8) -> Self {
        let mut table = Self("[[interface]]\n".into());
        table.set("name", quoted(name), "");
        if is_upstream {
            table.set("upstream", true, "");
        }
        if ttl_threshold != DEFAULT_TTL_THRESHOLD {
            table.set("ttl_threshold", ttl_threshold, "");
        }
        table
    }

    pub(super) fn stream(input: &str, source: Option<IpNet>, group: IpNet) -> Self {
        let mut table = Self("[[stream]]\n".into());
        table.set("group", quoted(&spell_prefix(group)), "");
        if let Some(source) = source {
            table.set("source", quoted(&spell_prefix(source)), "");
        }
        table.set("input", quoted(input), "");
        table
    }

    /// Adds a key, whose `value` is written as TOML already, and a `comment` unless that is empty.
    pub(super) fn set(&mut self, key: &str, value: impl Display, comment: &str) {
        let line = format!("{key} = {value}");
        self.0 +=
            &if comment.is_empty() { line } else { format!("{line:COMMENT_COLUMN$} # {comment}") };
        self.0.push('\n');
    }

    /// Adds a key whose value is a list of strings.
    pub(super) fn list(
        &mut self,
        key: &str,
        items: impl IntoIterator<Item = String>,
        comment: &str,
    ) {
        let items: Vec<_> = items.into_iter().map(|item| quoted(&item)).collect();
        self.set(key, format!("[{}]", items.join(", ")), comment);
    }
}

impl Display for Draft {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.preface.lines().try_for_each(|line| writeln!(f, "# {line}"))?;
        writeln!(
            f,
            "# To have video thinned, give an interface its `rate`, and add a [[stream]] with `layers`."
        )?;
        if !self.remarks.is_empty() {
            writeln!(f, "#\n# These lines are not carried over as they stand:")?;
        }
        self.remarks.iter().try_for_each(|remark| writeln!(f, "#   {remark}"))?;
        self.tables.iter().try_for_each(|Table(text)| write!(f, "\n{text}"))
    }
}
