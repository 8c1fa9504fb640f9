//! The lines and words of another program's config.

use std::net::IpAddr;
use std::path::Path;

use anyhow::{Error, Result, anyhow};
use ipnet::IpNet;

use crate::config::{Source, values};
use crate::terminal;

/// The most characters of a line that a message shows.
const SHOWN: usize = 100;

/// A line that holds more than a comment.
#[derive(Clone, Debug)]
pub(super) struct Line {
    /// The name of the file, and the line's number.
    place: String,
    pub(super) words: Vec<String>,
}

/// Reads the file at `path`. In both programs' files, `#` starts a comment.
pub(super) fn read(path: &Path) -> Result<Vec<Line>> {
    let source = Source::read_foreign(path)?;
    let line = |(text, number): (&str, u32)| {
        let words = text.split('#').next().unwrap_or_default().split_whitespace();
        Line {
            place: format!("{}:{number}", source.name()),
            words: words.map(Into::into).collect(),
        }
    };
    Ok(source.text().lines().zip(1..).map(line).filter(|line| !line.words.is_empty()).collect())
}

impl Line {
    /// A sentence that names the line, quotes it, and says `what` about it. It holds no line break.
    pub(super) fn remark(&self, what: &str) -> String {
        let text: String = self.words.join(" ").chars().take(SHOWN).collect();
        terminal::harmless(&format!("{}: `{text}`: {what}", self.place)).replace('\n', " ")
    }

    /// The error for a `problem` in the line.
    pub(super) fn error(&self, problem: &str) -> Error {
        anyhow!("{}", self.remark(problem))
    }

    /// The `value` that follows `keyword`, or an error if the line ends before it.
    pub(super) fn value<'a>(&self, keyword: &str, value: Option<&'a str>) -> Result<&'a str> {
        value.ok_or_else(|| self.error(&format!("`{keyword}` has no value; add one")))
    }

    /// Parses the name of an interface.
    pub(super) fn name(&self, word: &str) -> Result<String> {
        if word.contains(char::REPLACEMENT_CHARACTER) {
            return Err(self.error("this is not UTF-8 text; save the file as UTF-8"));
        }
        values::device_name(word).map_err(|problem| self.error(&problem))
    }

    /// Parses an address or a prefix, which may have bits set beyond its length.
    pub(super) fn prefix(&self, word: &str) -> Result<IpNet> {
        let net = word.parse().ok().or(word.parse::<IpAddr>().ok().map(IpNet::from));
        net.ok_or_else(|| {
            self.error(&format!("{word:?} is not an address or a prefix; write it like 10.0.0.0/8"))
        })
    }

    pub(super) fn threshold(&self, word: &str) -> Result<u8> {
        values::ttl_threshold(word).map_err(|problem| self.error(&problem))
    }
}
