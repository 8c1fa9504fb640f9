//! The counters of packets that were not forwarded as they came, and the reasons for that.

use bytemuck::{Pod, Zeroable};

use super::interface::Slot;
use crate::atomic;

macro_rules! reasons {
    ($($variant:ident $name:literal $meaning:literal,)*) => {
        /// Why a packet was not forwarded as it came. Each interface has a counter for each reason.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        #[repr(u8)]
        pub enum Reason {
            $(#[doc = $meaning] $variant,)*
        }

        impl Reason {
            /// Every reason, in the order of its counter.
            pub const ALL: &[Self] = &[$(Self::$variant),*];

            /// The reason's name in `weir show drops`.
            pub fn name(self) -> &'static str {
                match self { $(Self::$variant => $name,)* }
            }

            /// What the reason tells an operator, with the cure where there is one.
            pub fn meaning(self) -> &'static str {
                match self { $(Self::$variant => $meaning,)* }
            }
        }
    };
}

reasons! {
    Thinned "thinned" "above the layer that this output forwards",
    Shed "shed" "an upper layer, while the queue threatened a base layer",
    Undecodable "undecodable" "depends on a frame that was thinned or cut",
    Unwanted "unwanted_layer" "a layer that no output wants, dropped on arrival",
    NoMembers "no_members" "nobody on another interface has joined the group; start a receiver, or add `outputs` to a [[stream]]",
    SpareCopy "spare_copy" "a copy for an interface with no member",
    LateCopy "late_copy" "a copy of video that waited so long in its driver's batch that its new number was forgotten",
    ReversePath "reverse_path" "the route to its source leaves by another interface; add a route to the source by this one, or correct `upstream` or `sources`",
    Ttl "ttl" "arrived with TTL 1; raise the sender's TTL (ffmpeg: `?ttl=8` after the address, GStreamer: `multicast-ttl=8`)",
    LinkLocal "link_local" "from a link-local or loopback address, or from one that no host can have, which routers do not forward; give the sender a routable one",
    Tagged "tagged" "left to its VLAN's device; list that device as an [[interface]] to have it forwarded",
    TooBig "too_big" "larger than this output's MTU; send smaller packets, or raise the MTU",
    Malformed "malformed" "the IP header or the PGM options contradict the packet's length",
    Replaced "replaced" "an announcement or NCF from above, replaced by this router's own",
    LowPriority "low_priority" "a packet of a file, beyond the rate that this output has for it",
    OverShare "over_share" "a [[quality]] flow beyond its `max_share` of this link; `weir show quality` names it",
    MergedNak "merged_nak" "a NAK for repairs that are on their way already; in RIST, the reports beside it go on",
    RefusedNak "refused_nak" "a NAK outside the source's window, or one of a flood; `weir show repair` names its session",
    SparedRepair "spared_repair" "a repair that nobody on this output asked for",
    TableFull "table_full" "forwarded as by a plain router: too many streams or sessions; narrow the config's tables with `source` or `port`, or raise the size in [tables]",
    UnfinishedChecksum "unfinished_checksum" "forwarded with its UDP checksum removed (IPv4) or finished (IPv6); run `ethtool -K DEV tx off` on the sender",
    Cut "cut" "the tail of a GOP, where even the referenced frames did not fit; lower the sender's rate, or raise the link's `rate` or `buffer`",
    StaleFec "stale_fec" "forward error correction over packets that were thinned or rewritten, from which a receiver would rebuild a wrong one",
    Bundled "bundled" "forwarded unthinned, as offload had bundled several frames in one packet; run `ethtool -K DEV gro off` on the input, or `ethtool -K DEV tx-udp-segmentation off` on a virtual sender",
    Held "held" "a channel that is held back, so that those which were playing stay whole; `weir show channels` names it; leave another, or raise the link's `rate`",
    Denied "denied" "a group that may not enter here, or leave where it is wanted; see `allow` and `deny`, which by default keep SSDP on its link",
    TtlThreshold "ttl_threshold" "its TTL is not above this output's `ttl_threshold`; raise the sender's TTL, or lower the threshold",
    Duplicate "duplicate" "a copy of a channel that arrives by another interface too",
    Yielded "yielded" "left to this link's querier, whose copies of the channel are seen there",
    DriverRefused "driver_refused" "an XDP frame that this output's driver would not send; set forwarding = \"tc\", or give the NIC a channel for each CPU (`ethtool -L`)",
    RingFull "ring_full" "an XDP frame that found this output's transmit ring full; enlarge the ring (`ethtool -G`), or set forwarding = \"tc\" to queue such frames",
}

impl Reason {
    /// How many counters there are, over all interfaces.
    pub const COUNTERS: u32 = (Slot::COUNT * Self::ALL.len()) as u32;

    /// The reason that has this place in [`Self::ALL`].
    #[inline(always)]
    pub fn from_number(number: u8) -> Option<Self> {
        // SAFETY: the variants are numbered from zero, without a gap. To look into `ALL` would take up one
        // of a program's 64 maps.
        (usize::from(number) < Self::ALL.len())
            .then(|| unsafe { core::mem::transmute::<u8, Self>(number) })
    }

    /// The index of this reason's counter for the interface in `slot`.
    #[inline(always)]
    pub fn counter(self, slot: Slot) -> u32 {
        (slot.index() * Self::ALL.len() + self as usize) as u32
    }
}

/// A count of packets and their size.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Counter {
    /// How many packets have been counted.
    pub packets: u64,
    /// The size of those packets in bytes, Ethernet header included.
    pub bytes: u64,
}

impl Counter {
    /// Counts one packet of `bytes`.
    #[inline(always)]
    pub fn add(&mut self, bytes: u32) {
        self.packets += 1;
        self.bytes += u64::from(bytes);
    }

    /// Counts one packet of `bytes`, in a counter that other CPUs may be adding to.
    #[inline(always)]
    pub(crate) fn add_atomically(&mut self, bytes: u32) {
        atomic::add(&mut self.packets, 1);
        atomic::add(&mut self.bytes, bytes.into());
    }
}
