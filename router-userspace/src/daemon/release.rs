//! Leaving devices as they were before weir came.

use anyhow::Result;
use tracing::warn;

use crate::dataplane::{Hooks, Pins, Touched};
use crate::netlink::{Device, Netlink};

/// Leaves one device as it was before weir came, if it is still among `all`.
pub async fn release(
    netlink: &Netlink,
    pins: &Pins,
    index: u32,
    touched: &Touched,
    all: &[Device],
) -> Result<()> {
    let Some(device) = all.iter().find(|device| device.index == index) else {
        Hooks { pins, device: &Device { index, ..Device::default() } }.detach();
        return Ok(());
    };
    Hooks { pins, device }.detach();
    if touched.set_allmulticast {
        netlink.set_allmulticast(device, false).await?;
    }
    if touched.added_clsact {
        // An error is ignored, because somebody may have removed the qdisc already.
        let _ = netlink.remove_idle_clsact(index).await;
    }
    Ok(())
}

/// Undoes all that the record in `pins` lists, so that the interfaces are as they were before weir came.
pub async fn detach(netlink: &Netlink, pins: &Pins) -> Result<()> {
    if let Some(record) = pins.read_record() {
        let all = netlink.devices().await?;
        for (&index, touched @ Touched { name, .. }) in &record.devices {
            if record.is_of_this_namespace() {
                release(netlink, pins, index, touched, &all).await?;
            } else if touched.set_allmulticast {
                warn!(
                    "{name} is in another network namespace; there, run `ip link set {name} allmulticast off`"
                );
            }
        }
    }
    pins.remove()
}
