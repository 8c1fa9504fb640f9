//! What a device's driver does to packets before weir sees them.

use ethtool::{EthtoolAttr, EthtoolFeatureAttr};
use futures_util::TryStreamExt;

/// Which of the offloads that matter to weir are switched on for a device.
pub struct Offloads {
    /// Generic receive offload: the kernel merges packets of one flow.
    pub gro: bool,
    /// Large receive offload: the device merges packets of one flow.
    pub lro: bool,
    /// The device takes the VLAN tag out of each frame that it receives.
    pub rx_vlan: bool,
    /// The device fills in the checksums of packets that it sends.
    pub tx_checksum: bool,
}

impl Offloads {
    /// Asks the kernel, as `ethtool --show-features` does. None if the kernel does not tell.
    pub async fn of(device: &str) -> Option<Self> {
        let (connection, mut handle, _) = ethtool::new_connection().ok()?;
        tokio::spawn(connection);
        let mut replies = handle.feature().get(Some(device)).execute().await.ok()?;
        let active =
            replies.try_next().await.ok()??.payload.nlas.into_iter().find_map(|it| match it {
                EthtoolAttr::Feature(EthtoolFeatureAttr::Active(features)) => Some(features),
                _ => None,
            })?;
        let has = |name| active.iter().any(|feature| feature.name == name);
        Some(Self {
            gro: has("rx-gro"),
            lro: has("rx-lro"),
            rx_vlan: has("rx-vlan-hw-parse"),
            tx_checksum: active.iter().any(|feature| feature.name.starts_with("tx-checksum-")),
        })
    }

    /// The offloads that are on, by the names that `ethtool --features` takes.
    pub fn names(&self) -> Vec<&'static str> {
        let all = [
            (self.gro, "gro"),
            (self.lro, "lro"),
            (self.rx_vlan, "rxvlan"),
            (self.tx_checksum, "tx"),
        ];
        all.into_iter().filter_map(|(is_on, name)| is_on.then_some(name)).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn loopback_has_its_fixed_offloads_and_a_missing_device_has_no_answer() {
        let loopback = Offloads::of("lo").await.unwrap();
        assert!(loopback.tx_checksum && !loopback.lro && !loopback.rx_vlan);
        assert!(Offloads::of("no-such-device").await.is_none());
    }
}
