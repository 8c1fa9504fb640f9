//! What a controller is told when it starts.

use router_common::maps::Outputs;

use crate::Policy;
use crate::link::LinkConfig;
use crate::membership::Links;
use crate::quality::Steps;
use crate::repair::ElementConfig;

/// The settings of one controller.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ControllerConfig {
    /// How the mechanisms pick rates.
    pub policy: Policy,
    /// The link beyond each interface, in the order of the interfaces' slots.
    pub links: Vec<LinkConfig>,
    /// Which interfaces are upstream and downstream, and how IGMP and MLD are spoken on each. An upstream
    /// interface has no quotas.
    pub memberships: Links,
    /// The interfaces beyond which layer requests alone say what is wanted, whoever has joined.
    pub signalled: Outputs,
    /// The interfaces with admission control, at which channels that do not fit are held back.
    pub admitting: Outputs,
    /// Whether the controller keeps the memberships, as an IGMP and MLD proxy (RFC 4605). This is
    /// false where the kernel forwards, because the kernel then keeps them.
    pub is_proxy: bool,
    /// The settings for assisting PGM sessions.
    pub repair: ElementConfig,
    /// The steps by which video servers change their rates under the `stepwise` policy.
    pub steps: Steps,
    /// Whether ticks stay short while there is no traffic to control. A new stream is then noticed up
    /// to a tenth of a second sooner, at the price of ten times as many wake-ups on an idle router.
    pub never_idles: bool,
    /// The number that tells this router's messages from its neighbours'. It should be random.
    pub id: u32,
}
