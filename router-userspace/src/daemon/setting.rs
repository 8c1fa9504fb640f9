//! Puts the changes of `weir set` in force.

use anyhow::{Context, Result, anyhow, ensure};
use router_common::layered::Layer;
use router_common::maps::Slot;
use router_protocols::controller::Controller;
use router_protocols::layered::{Override, Selector};

use crate::config::{Config, values};
use crate::control::{Setting, parse_rate};

/// Checks `setting` against `config`, and hands it to the controller.
pub fn apply(setting: &Setting, config: &Config, controller: &mut Controller) -> Result<()> {
    match setting {
        Setting::Rate { interface, rate } => {
            let slot = slot(config, interface)?;
            controller.set_rate(slot, parse_rate(rate).map_err(anyhow::Error::msg)?);
        }
        Setting::Layer { interface, stream, source, pin, cap, .. } => {
            let (group, port) = values::group_and_port(stream).map_err(anyhow::Error::msg)?;
            let is_layered = config.streams.iter().any(|it| {
                let covers_port = it.port.zip(port).is_none_or(|(a, b)| a == b);
                it.classifier.name().is_some() && it.group.contains(&group) && covers_port
            });
            ensure!(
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

fn slot(config: &Config, name: &str) -> Result<Slot> {
    config.slots().find(|(_, interface)| interface.name == name).map(|(slot, _)| slot).ok_or_else(
        || {
            let known = config.interfaces.iter().map(|interface| interface.name.as_str());
            anyhow!("this router has no interface {name:?}; {}", values::choices(name, known))
        },
    )
}
