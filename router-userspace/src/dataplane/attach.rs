//! Putting programs on devices, swapping them there without a gap, and taking them off.
//!
//! Programs are attached by BPF links, which are pinned so that they outlive the controller. Before
//! Linux 6.6 TC has no links, but its filters last by themselves.

use std::path::Path;

use anyhow::{Context, Result};
use aya::programs::links::{FdLink, Link, LinkOrder, PinnedLink};
use aya::programs::tc::{self, NlOptions, SchedClassifierLink, TcAttachOptions, TcHandle};
use aya::programs::{TcAttachType, XdpMode};
use aya::util::KernelVersion;

use super::lineup::{TC_EGRESS, XDP_IDLE};
use super::{Pins, Programs, syscall};
use crate::config::Forwarding;
use crate::netlink::Device;

const XDP: &str = "xdp";
/// The priority of weir's TC filters, which puts them after nearly all others. With `HANDLE`, it
/// tells them from all others.
const PRIORITY: u16 = 0xfe77;
const HANDLE: TcHandle = TcHandle::new(0x7765, 0x6972);

/// The places on one device where programs run.
pub struct Hooks<'a> {
    pub pins: &'a Pins,
    pub device: &'a Device,
}

fn has_tcx() -> bool {
    KernelVersion::current().map_or(true, |version| version >= KernelVersion::new(6, 6, 0))
}

fn place(side: TcAttachType) -> &'static str {
    if side == TcAttachType::Ingress { "ingress" } else { "egress" }
}

impl Hooks<'_> {
    /// Gives the device the `clsact` qdisc, on a kernel whose TC filters need one. Returns whether
    /// the qdisc is new.
    pub fn add_clsact(&self) -> bool {
        !has_tcx() && tc::qdisc_add_clsact(&self.device.name).is_ok()
    }

    /// Gives the device the programs of the mode `forwarding`. The new ones run before the old ones stop.
    ///
    /// If the mode needs no XDP program and `keeps_xdp` is set, weir's is replaced by one that does nothing.
    /// To remove it would reset many NICs.
    pub fn attach(
        &self,
        programs: &mut Programs,
        forwarding: Forwarding,
        keeps_xdp: bool,
    ) -> Result<()> {
        let lineup = programs.lineup(forwarding);
        self.attach_tc(programs, TC_EGRESS, TcAttachType::Egress)?;
        if let Some(xdp) = lineup.xdp {
            self.attach_xdp(programs, xdp)?;
        }
        self.attach_tc(programs, lineup.tc, TcAttachType::Ingress)?;
        if lineup.xdp.is_none()
            && !(keeps_xdp
                && self.swap_xdp(programs, XDP_IDLE).is_ok_and(|has_swapped| has_swapped))
        {
            unpin(&self.pins.link(self.device.index, XDP));
        }
        Ok(())
    }

    /// Gives the device the TC program that takes what XDP leaves.
    pub fn attach_behind_xdp(&self, programs: &mut Programs) -> Result<()> {
        self.attach_tc(programs, programs.lineup(Forwarding::Xdp).tc, TcAttachType::Ingress)
    }

    /// Whether the device has one of weir's XDP programs, so that another can replace it without a reset.
    pub fn has_xdp(&self) -> bool {
        self.device.has_xdp && self.pins.link(self.device.index, XDP).exists()
    }

    /// Takes all of weir's programs off the device.
    pub fn detach(&self) {
        unpin(&self.pins.link(self.device.index, XDP));
        self.detach_tc(TcAttachType::Ingress);
        self.detach_tc(TcAttachType::Egress);
    }

    /// Puts the XDP program `name` in the place of weir's present one. Returns whether there was one.
    fn swap_xdp(&self, programs: &mut Programs, name: &str) -> Result<bool> {
        let Some(link) = pinned(&self.pins.link(self.device.index, XDP)) else { return Ok(false) };
        let program = programs.xdp(name)?;
        let Ok(id) = program.attach_to_link(link) else { return Ok(false) };
        Ok(program.take_link(id).map(|_| true)?)
    }

    fn attach_xdp(&self, programs: &mut Programs, name: &str) -> Result<()> {
        if self.swap_xdp(programs, name)? {
            return Ok(());
        }
        let (program, path) = (programs.xdp(name)?, self.pins.link(self.device.index, XDP));
        // In generic XDP the copies of a packet share their bytes, so only the driver's own XDP
        // will do.
        let id =
            program.attach_to_if_index(self.device.index, XdpMode::Driver).with_context(|| {
                format!(
                    "cannot attach XDP to {}: its driver has none, its MTU is too large, \
                 or another XDP program is there",
                    self.device.name
                )
            })?;
        pin(program.take_link(id)?.try_into()?, &path)
    }

    fn attach_tc(&self, programs: &mut Programs, name: &str, side: TcAttachType) -> Result<()> {
        let Device { name: device, index, .. } = self.device;
        let program =
            programs.tc(&format!("{name}{}", if self.device.is_bare() { "_bare" } else { "" }))?;
        if !has_tcx() {
            let options = NlOptions { priority: PRIORITY, handle: HANDLE, classid: None };
            let id = program.attach_with_options(device, side, TcAttachOptions::Netlink(options));
            let id = id.or_else(|_| program.attach_to_link(self.filter(side)?)).with_context(|| {
                format!("cannot add a TC filter to {device}; if it has an `ingress` qdisc, use `clsact` instead")
            })?;
            // Dropping the link would remove the filter.
            return Ok(program.take_link(id).map(std::mem::forget)?);
        }
        let path = self.pins.link(*index, place(side));
        if let Some(id) = pinned(&path).and_then(|link| program.attach_to_link(link).ok()) {
            return Ok(program.take_link(id).map(drop)?);
        }
        let id =
            program.attach_with_options(device, side, TcAttachOptions::TcxOrder(LinkOrder::last()));
        let id = id.with_context(|| format!("cannot attach a TC program to {device}"))?;
        pin(program.take_link(id)?.try_into()?, &path)
    }

    fn filter(&self, side: TcAttachType) -> std::io::Result<SchedClassifierLink> {
        SchedClassifierLink::attached(&self.device.name, side, PRIORITY, HANDLE, None)
    }

    fn detach_tc(&self, side: TcAttachType) {
        if has_tcx() {
            unpin(&self.pins.link(self.device.index, place(side)));
        } else {
            // The device may have no such filter.
            let _ = self.filter(side).map(Link::detach);
        }
    }
}

fn pinned<L: TryFrom<FdLink>>(path: &Path) -> Option<L> {
    FdLink::from(PinnedLink::from_pin(path).ok()?).try_into().ok()
}

/// Pins `link` at `path`, in place of any link of a deleted device that had the same index.
fn pin(link: FdLink, path: &Path) -> Result<()> {
    unpin(path);
    link.pin(path).map(drop).with_context(|| format!("cannot pin {}", path.display()))
}

fn unpin(path: &Path) {
    // There may be no link at that path, or its device may be gone.
    let _ = (syscall::detach_link(path), std::fs::remove_file(path));
}
