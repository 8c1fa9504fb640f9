//! The flags with which `weir run` and `weir check` are given a config.

use std::path::PathBuf;

use clap::Args;

use crate::config::{NamedLink, Origin};

#[derive(Args)]
pub struct ConfigArgs {
    /// The TOML file that describes the router
    #[arg(long, value_name = "FILE", required_unless_present_any = ["upstream", "downstream"])]
    #[arg(conflicts_with_all = ["upstream", "downstream"])]
    config: Option<PathBuf>,
    /// Instead of a file: an interface towards the sources; may be repeated
    #[arg(long, value_name = "NAME[=RATE]", value_parser = NamedLink::parse, requires = "downstream")]
    upstream: Vec<NamedLink>,
    /// Instead of a file: an interface with receivers, such as eth1=10mbit; may be repeated. Video in any
    /// group is thinned to fit the rate
    #[arg(long, value_name = "NAME[=RATE]", value_parser = NamedLink::parse)]
    downstream: Vec<NamedLink>,
}

impl From<ConfigArgs> for Origin {
    fn from(ConfigArgs { config, upstream, downstream }: ConfigArgs) -> Self {
        config.map_or(Self::Flags { upstream, downstream }, Self::File)
    }
}
