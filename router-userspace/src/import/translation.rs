//! Telling which program a file belongs to, and checking what comes of it.

use std::path::Path;

use anyhow::{Context, Result, bail, ensure};

use super::{igmpproxy, lines, smcroute};
use crate::config::{Config, Placement, Source};
use crate::netlink::Device;

/// A config that does the same as another program's.
pub struct Translation {
    /// The text of the config.
    pub config: String,
    /// A sentence about each line that has no counterpart. The config has them as comments too.
    pub remarks: Vec<String>,
}

/// Translates the file at `path`. Where it refers to whatever interfaces a machine has, those are `devices`.
pub fn translate(path: &Path, devices: &[Device]) -> Result<Translation> {
    let (lines, name) = (lines::read(path)?, path.display());
    let count = |keywords: &[&str]| {
        let words = lines.iter().flat_map(|line| &line.words);
        words.filter(|word| keywords.contains(&&*word.to_lowercase())).count()
    };
    let draft = match (count(&igmpproxy::OWN_WORDS), count(&smcroute::OWN_WORDS)) {
        _ if count(&["[[interface]]"]) != 0 => {
            bail!("{name} is a config of weir already; check it with `weir check --config`")
        }
        (0, 0) => bail!("{name} has no directive of igmpproxy or smcroute; check the path"),
        (proxy, routes) if proxy > routes => igmpproxy::translate(&lines, devices)?,
        _ => smcroute::translate(path, lines, devices)?,
    };
    let remarks: String = draft.remarks.iter().map(|remark| format!("\n{remark}")).collect();
    ensure!(!draft.tables.is_empty(), "{name} enables no interface; check the path{remarks}");
    let config = draft.to_string();
    Config::parse(&Source::generated("its translation", config.clone()), &Placement::new())
        .with_context(|| format!("{name} asks for more than weir can do"))?;
    Ok(Translation { config, remarks: draft.remarks })
}
