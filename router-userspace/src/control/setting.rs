//! What `weir set` can change.

use std::net::IpAddr;

use clap::{ArgGroup, Subcommand};
use router_common::units::Rate;
use serde::{Deserialize, Serialize};

use crate::config::values;

#[derive(Debug, Subcommand, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Setting {
    /// Change what the link beyond an interface can carry
    Rate {
        interface: String,
        /// A rate such as 1100kbit, or "none" to go by the interface's qdisc
        #[arg(value_parser = checked(parse_rate))]
        rate: String,
    },
    /// Pin or cap the layers of a stream on an interface
    #[command(group = ArgGroup::new("how").required(true))]
    Layer {
        interface: String,
        /// The stream; without a port, every stream to the group
        #[arg(value_name = "GROUP[:PORT]", value_parser = checked(values::group_and_port))]
        stream: String,
        /// Only what this address sends
        #[arg(long)]
        source: Option<IpAddr>,
        /// Forward up to this layer, whatever the policy and the receivers say
        #[arg(long, group = "how", value_name = "LAYER", value_parser = |text: &str| values::layer(text).map(|layer| layer.0))]
        pin: Option<u8>,
        /// Forward no more than this layer
        #[arg(long, group = "how", value_name = "LAYER", value_parser = |text: &str| values::layer(text).map(|layer| layer.0))]
        cap: Option<u8>,
        /// Remove the pin or cap
        #[arg(long, group = "how")]
        #[serde(skip)]
        auto: bool,
    },
}

/// A parser for the command line that refuses what `parse` would refuse in the daemon. It keeps the
/// text, because text is what the request carries.
fn checked<T>(
    parse: fn(&str) -> Result<T, String>,
) -> impl Fn(&str) -> Result<String, String> + Clone {
    move |text| parse(text).map(|_| text.into())
}

/// Reads the rate of [`Setting::Rate`], which is `None` for "none".
pub fn parse_rate(text: &str) -> Result<Option<Rate>, String> {
    if text == "none" { Ok(None) } else { values::rate(text).map(Some) }
}
