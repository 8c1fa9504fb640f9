//! Noticing a driver that does not send the frames that XDP redirects to it.
//!
//! That shows in two ways. A driver may return an error, which the data plane counts itself. Or it may have
//! no function for sending XDP frames, and the kernel then drops each copy before the egress program runs.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Result, bail};
use router_common::maps::{Counter, Outputs, Reason, Slot, TotalsEntry};
use router_common::units::Time;
use tracing::warn;

use super::topology::Devices;
use crate::config::Config;
use crate::dataplane::Maps;
use crate::netlink::{self, Device};

/// A driver fails if it refuses frames in two rounds within this time. One round may be due to a link that
/// was just going down.
const MEMORY: Duration = Duration::from_secs(30);

/// What was known about one output at the last round.
#[derive(Clone, Copy)]
struct Reading {
    totals: TotalsEntry,
    /// How many of the copies that never reached the egress program are accounted for.
    missing: u64,
    /// How many frames have been counted as refused.
    refused: u64,
    /// When the driver last refused a frame.
    last_refusal: Option<Time>,
}

/// Watches the drivers of the outputs under XDP.
#[derive(Default)]
pub struct Drivers(BTreeMap<Slot, Reading>);

impl Drivers {
    /// Starts anew on `outputs`. Call it when their links have been down or programs have been attached,
    /// since frames get lost meanwhile with any driver.
    pub fn reset(&mut self, outputs: Outputs) {
        self.0.retain(|&slot, _| !outputs.contains(slot));
    }

    /// Counts the copies that have gone missing since the last round, which has to be long enough ago for
    /// any copy to have left. Returns an output whose driver keeps refusing frames, if there is one.
    pub fn check(&mut self, now: Time, devices: &Devices, maps: &mut Maps) -> Result<Option<Slot>> {
        let mut failing = None;
        for (&slot, _) in devices.iter().filter(|(_, device)| device.port.is_up) {
            let totals = maps.totals_of(slot)?;
            let refused = maps.counters.get(slot, Reason::DriverRefused)?.packets;
            let missing = totals.xdp_copies.saturating_sub(totals.xdp_copies_made);
            let known = self.0.entry(slot).or_insert(Reading {
                totals,
                missing,
                refused,
                last_refusal: None,
            });
            let lost =
                known.totals.xdp_copies.saturating_sub(totals.xdp_copies_made + known.missing);
            if lost != 0 {
                // Only the number of the copies is known, so they are taken to be of the link's mean size.
                let bytes = lost * (totals.totals.bytes / totals.totals.packets.max(1));
                maps.counters.add(slot, Reason::DriverRefused, Counter { packets: lost, bytes })?;
            }
            let sends_none = lost != 0 && totals.xdp_copies_made == known.totals.xdp_copies_made;
            if sends_none || refused > known.refused {
                let earlier = known.last_refusal.replace(now);
                failing = failing.or(earlier.filter(|&at| now - at < MEMORY).map(|_| slot));
            }
            (known.totals, known.missing, known.refused) =
                (totals, known.missing + lost, refused + lost);
        }
        Ok(failing)
    }
}

/// Fails, or only warns if the config insists on XDP, where the kernel says that a device
/// cannot send XDP frames.
pub fn check_transmission(config: &Config, Device { name, index, .. }: &Device) -> Result<()> {
    if netlink::xdp_features(*index).is_some_and(|it| !it.transmits) {
        let problem = format!(
            "{name} cannot send XDP frames (if it is a veth, run `ethtool -K PEER gro on` at its other end)"
        );
        // An operator who has asked for XDP may be about to set up the other end of the veth.
        if config.forwarding.is_none() {
            bail!(problem);
        }
        warn!("{problem}; until it can, nothing is forwarded there");
    }
    Ok(())
}
