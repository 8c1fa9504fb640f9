//! Where a router's config comes from: a file, or the flags of a first run.

use std::fmt::Write;
use std::path::PathBuf;

use anyhow::{Result, bail};
use router_common::units::Rate;

use super::boundary::{IPV4_GROUPS, IPV6_GROUPS};
use super::source::Source;
use super::values;

/// Where a router's config comes from.
pub enum Origin {
    File(PathBuf),
    /// The interfaces that the command line names. Video in any group is thinned.
    Flags {
        upstream: Vec<NamedLink>,
        downstream: Vec<NamedLink>,
    },
}

/// An interface on the command line, such as "eth1=10mbit".
#[derive(Clone)]
pub struct NamedLink {
    name: String,
    rate: Option<Rate>,
}

impl NamedLink {
    pub fn parse(text: &str) -> Result<Self, String> {
        let (name, rate) =
            text.split_once('=').map_or((text, None), |(name, rate)| (name, Some(rate)));
        Ok(Self { name: values::device_name(name)?, rate: rate.map(values::rate).transpose()? })
    }
}

impl Origin {
    /// The text of the config, as it is now.
    pub(super) fn read(&self) -> Result<Source> {
        let (upstream, downstream) = match self {
            Self::File(path) => return Source::read(path),
            Self::Flags { upstream, downstream } => (upstream, downstream),
        };
        let (mut text, all) = (String::new(), || upstream.iter().chain(downstream));
        for (index, NamedLink { name, rate }) in all().enumerate() {
            if all().take(index).any(|earlier| earlier.name == *name) {
                bail!(
                    "{name} is named twice; give each interface to --upstream or --downstream once"
                );
            }
            let is_upstream = index < upstream.len();
            writeln!(
                text,
                "[[interface]]\nname = {}\nupstream = {is_upstream}",
                values::quoted(name)
            )?;
            rate.iter().try_for_each(|rate| writeln!(text, "rate = '{}bit'", rate.0))?;
        }
        for groups in [IPV4_GROUPS, IPV6_GROUPS] {
            writeln!(text, "[[stream]]\ngroup = '{groups}'\nlayers = 'auto'")?;
        }
        Ok(Source::generated("the command line", text))
    }
}
