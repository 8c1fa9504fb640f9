//! The state of sessions of PGM and RIST, and of their branches. A branch is one session at one output.

use bytemuck::{Pod, Zeroable};

use super::history::HistoryHead;
use crate::maps::{Outputs, Slot};
use crate::units::Time;
use crate::wire::Address;
use crate::wire::pgm::{PriorityOption, Rtt, Sequence};

/// The data plane's state of one session. A NIC hands the session's data to one CPU, which
/// writes this. Only the round trips are also written from answers to probes.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Session {
    /// The address of the session's source.
    pub source: Address,
    /// The multicast group that the session's data goes to.
    pub group: Address,
    /// The address to send NAKs to: the path in the latest SPM, or the source while no SPM has
    /// come.
    pub path: Address,
    /// When the session's last packet came.
    pub last_seen: Time,
    /// How many packets the source has sent since the session was first seen, whether they arrived
    /// here or not.
    pub packets: u64,
    /// The oldest packet that the source can repair.
    pub trail: Sequence,
    /// The newest packet that the source has sent.
    pub lead: Sequence,
    /// The sequence number of the SPM that `path` was taken from.
    pub(crate) path_number: Sequence,
    /// The round trip between the source and the node next above this router, as that node has
    /// reported it.
    pub above_rtt: Rtt,
    /// The longest round trip between the node next above this router and any of the nodes next
    /// below that one (the paper's supRTT(Up)).
    pub sibling_rtt: Rtt,
    /// The priority option of the session's latest packet, if the session is a file transfer;
    /// otherwise all zero.
    pub mark: PriorityOption,
    /// The UDP port that carries the session; zero for PGM directly in IP.
    pub udp_port: u16,
    /// The session's data-destination port, which is PGM's own and no UDP port. In RIST, the UDP port
    /// from which the source sends its reports; zero before the first.
    pub port: u16,
    /// The Ethernet address of the neighbour that the session's packets come from.
    pub neighbour: [u8; 6],
    /// The interface that the session's packets come by.
    pub arrival: Slot,
    /// Non-zero once an SPM has passed, so that the receivers below send their NAKs to this router.
    pub has_path: u8,
    /// Non-zero once the source has sent its last packet.
    pub is_finished: u8,
    /// Non-zero if the controller keeps the session's packets, to repair from.
    pub is_cached: u8,
    /// Non-zero once a packet of the source's present run has shown `trail` and `lead`.
    pub(crate) has_window: u8,
    /// The number of the session's [`Protocol`](super::Protocol).
    pub(crate) protocol: u8,
    /// When the source's present run began, or seemed to. What is known of a packet from before then may
    /// be about other data with the same number.
    pub started_at: Time,
    /// How many of the session's `packets` have not arrived here in their turn.
    pub(crate) missed: u64,
    /// The value of `trail` at the end of the run before the present one.
    pub(crate) earlier_trail: Sequence,
    /// How many packets the window held at the end of the run before the present one.
    pub(crate) earlier_count: u32,
    /// In PGM, when the last repair came that this router had requested.
    pub(crate) repaired_at: Time,
    /// When that repair had been requested.
    pub(crate) answered_up_to: Time,
    /// In RIST, the interfaces by which receivers have reported on the session. Any CPU adds to them.
    pub(crate) heard: Outputs,
    pub(crate) arrivals: Arrivals,
}

/// Which of a session's latest packets have arrived at the router.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Arrivals {
    /// How often the record has been emptied.
    pub(crate) generation: u64,
    /// A ring of blocks of 32 packets. Each has a bit for each packet in its low half, and in its high half
    /// a tag that says which packets those are. So no block ever has to be cleared.
    pub(crate) blocks: [u64; Arrivals::BLOCKS],
}

impl Arrivals {
    pub(crate) const BLOCKS: usize = 64;
}

/// The data plane's state of one session at one output. A NAK counts once for each sequence
/// number in it.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Branch {
    /// How many NAKs have come from the branch.
    pub naks: u64,
    /// How many of the NAKs went on, upstream or to the cache.
    pub passed: u64,
    /// How many of the NAKs were outside the source's window, or beyond the branch's credit.
    pub refused: u64,
    /// How many of the NAKs were for a packet that the branch was not waiting for already.
    pub losses: u64,
    /// How many repairs have been sent to the branch.
    pub repairs: u64,
    /// How many of the repairs came from the router's own cache.
    pub local_repairs: u64,
    /// How many repairs were kept from the branch, because it had not asked for them.
    pub spared: u64,
    /// How many packets of a file transfer have passed.
    pub kept: u64,
    /// How many packets of a file transfer were dropped because their priority was too low.
    pub outranked: u64,
    /// The longest round trip to any node next below on this output (the paper's supRTT(Down)).
    pub longest_rtt: AgeingMax,
    /// The credit that the branch's requests have used and that it has not yet earned back.
    pub(crate) debt: u64,
    /// The time up to which the branch has been given the credit that time earns.
    pub(crate) settled_at: Time,
    /// How much of the credit that the session's packets earn the branch has been given.
    pub(crate) settled_earnings: u64,
    /// How many repairs the branch has asked for and not had yet.
    pub(crate) outstanding: u64,
    /// Until when the branch cannot save up much credit, as it has asked for numbers that make no sense.
    pub(crate) distrusted_until: Time,
    /// In RIST, how many packets the branch has asked for that had been sent to it.
    pub(crate) own_losses: u64,
    pub(crate) history: HistoryHead,
}

/// The longest round trip that the nodes next below have reported (the paper's supRTT). It halves,
/// down to the latest report, whenever nobody has reached it for a while.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct AgeingMax {
    /// When `longest` was last reported or halved.
    pub(crate) since: Time,
    /// The longest round trip in microseconds; zero before the first report.
    pub(crate) longest: u32,
    padding: u32,
}
