//! What `weir set` can change.

use std::net::IpAddr;

use anyhow::{Context, Result, anyhow};
use clap::{ArgGroup, Subcommand};
use router_common::interface::Slot;
use router_common::layered::Layer;
use router_common::units::Rate;
use router_protocols::controller::Controller;
use router_protocols::layered::{Override, Selector};
use serde::{Deserialize, Serialize};

use crate::config::{Config, values};

#[derive(Debug, Subcommand, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Setting {
    /// Change what the link beyond an interface can carry
    Rate {
        interface: String,
        /// A rate such as 1100kbit, or "none" to go by the interface's qdisc
        #[arg(value_parser = checked(rate))]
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

/// Refuses on the command line what `parse` would refuse in the daemon.
fn checked<T>(
    parse: fn(&str) -> Result<T, String>,
) -> impl Fn(&str) -> Result<String, String> + Clone {
    move |text| parse(text).map(|_| text.into())
}

fn rate(text: &str) -> Result<Option<Rate>, String> {
    if text == "none" { Ok(None) } else { values::rate(text).map(Some) }
}

impl Setting {
    pub fn apply(&self, config: &Config, controller: &mut Controller) -> Result<()> {
        match self {
            Self::Rate { interface, rate: text } => {
                controller
                    .set_rate(slot(config, interface)?, rate(text).map_err(anyhow::Error::msg)?);
            }
            Self::Layer { interface, stream, source, pin, cap, .. } => {
                let (group, port) = values::group_and_port(stream).map_err(anyhow::Error::msg)?;
                let is_layered = config.streams.iter().any(|it| {
                    let covers_port = it.port.zip(port).is_none_or(|(a, b)| a == b);
                    it.classifier.name().is_some() && it.group.contains(&group) && covers_port
                });
                anyhow::ensure!(
                    is_layered,
                    "no [[stream]] with `layers` covers {stream}; add one to the config"
                );
                let layer =
                    |number: Option<u8>| number.map(|it| Layer::new(it).context("no such layer"));
                let setting = layer(*pin).transpose()?.map(Override::Pin);
                let setting = setting.or(layer(*cap).transpose()?.map(Override::Cap));
                let (slot, source) = (slot(config, interface)?, source.map(Into::into));
                controller
                    .set_override(Selector { slot, group: group.into(), source, port }, setting)?;
            }
        }
        Ok(())
    }
}

fn slot(config: &Config, name: &str) -> Result<Slot> {
    config.slots().find(|(_, interface)| interface.name == name).map(|(slot, _)| slot).ok_or_else(
        || {
            let known = config.interfaces.iter().map(|interface| interface.name.as_str());
            anyhow!("this router has no interface {name:?}; {}", values::choices(name, known))
        },
    )
}
