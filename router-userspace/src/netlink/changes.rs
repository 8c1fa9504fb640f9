//! Hearing of changes to devices, addresses and qdiscs.

use std::collections::BTreeSet;

use anyhow::{Context, Result};
use futures_util::StreamExt;
use rtnetlink::MulticastGroup::{Ipv4Ifaddr, Ipv6Ifaddr, Link, Tc};
use rtnetlink::packet_core::NetlinkPayload;
use rtnetlink::packet_route::RouteNetlinkMessage;
use tokio::sync::watch;

/// Tells when a device, an address or a qdisc has changed.
pub struct Changes {
    /// The indexes of the devices that have been deleted. They matter because a new device may
    /// reuse an index.
    deleted: watch::Sender<BTreeSet<u32>>,
    changes: watch::Receiver<BTreeSet<u32>>,
}

impl Changes {
    pub fn follow() -> Result<Self> {
        let groups = [Link, Ipv4Ifaddr, Ipv6Ifaddr, Tc];
        let (connection, handle, mut events) =
            rtnetlink::new_multicast_connection(&groups).context("cannot follow netlink")?;
        let (deleted, changes) = watch::channel(BTreeSet::new());
        let sender = deleted.clone();
        tokio::spawn(connection);
        tokio::spawn(async move {
            let _keeps_the_connection_open = handle;
            while let Some((event, _)) = events.next().await {
                sender.send_modify(|deleted| {
                    if let NetlinkPayload::InnerMessage(RouteNetlinkMessage::DelLink(link)) =
                        event.payload
                    {
                        deleted.insert(link.header.index);
                    }
                });
            }
        });
        Ok(Self { deleted, changes })
    }

    /// Waits until anything has changed since this method last returned.
    pub async fn next(&mut self) {
        // Waiting fails only when no sender is left, and `self` holds one.
        let _ = self.changes.changed().await;
    }

    /// The indexes of the devices that have been deleted since this method was last called.
    pub fn take_deleted(&mut self) -> BTreeSet<u32> {
        let mut taken = BTreeSet::new();
        self.deleted.send_if_modified(|deleted| {
            taken = std::mem::take(deleted);
            false
        });
        taken
    }
}
