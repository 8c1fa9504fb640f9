//! How many entries each map holds.
//!
//! The daemon sizes most maps from its config. For those, these are the sizes that a router with many interfaces
//! has by default.

/// The most routes: one per group, and one per source that a member names.
pub const MAX_ROUTES: u32 = 65_536;
/// The most groups and prefixes of groups that the config names.
pub const MAX_PREFIXES: u32 = 16_384;
/// The most groups that sockets on the router itself are served. They share a map with the rules.
pub const MAX_LOCAL_GROUPS: u32 = 4096;
/// The most prefixes in the reverse-path table. Only those in use take memory.
pub const MAX_REVERSE_PATHS: u32 = 1 << 21;
/// The most devices that stand for an interface: its own, and the ports of a bond.
pub const MAX_DEVICES: u32 = 1024;
/// The most streams that are thinned; further ones are forwarded whole.
pub const MAX_STREAMS: u32 = 16_384;
/// The most pairs of a stream and an output that are thinned.
pub const MAX_GATES: u32 = 131_072;
/// The most sessions of PGM and RIST that are assisted; further ones are forwarded like any traffic.
pub const MAX_SESSIONS: u32 = 4096;
/// The most pairs of a session and an output.
pub const MAX_BRANCHES: u32 = 65_536;
/// The most packets with repair state; the least recently used make way.
pub const MAX_REPAIRS: u32 = 65_536;
/// The most chunks of file transfers in which packets have been asked for, over all outputs.
pub const MAX_NEEDS: u32 = 131_072;
/// The most pairs of a `[[quality]]` flow and an output.
pub const MAX_ACCOUNTS: u32 = 16_384;
/// How many flows each CPU's flow cache holds.
pub const FLOW_CACHE_ENTRIES: u32 = 16_384;
/// How many header rewrites each CPU keeps. That is several times the packets that a driver takes
/// in before their copies leave.
pub const HEADER_REWRITES: u32 = 512;
/// How many verdicts on first IP fragments are kept, for the later fragments to follow.
pub const FRAGMENT_VERDICTS: u32 = 4096;
/// The most sets of outputs whose demand is counted.
pub const MAX_SETS: u32 = 1024;
/// How many sets of outputs can have a devmap of their own.
pub const REPLICATION_GROUPS: u32 = 31;
/// The most channels that are metered; further ones are forwarded without showing in reports.
pub const MAX_CHANNELS: u32 = 16_384;
/// The most pairs of a channel and an output that admission control has decided about.
pub const MAX_ADMISSIONS: u32 = 65_536;
/// The most streams of MPEG-TS that are thinned; further ones are forwarded whole.
pub const MAX_MULTIPLEXES: u32 = 4096;
/// The most pairs of a stream of MPEG-TS and an output that are thinned.
pub const MAX_MULTIPLEX_GATES: u32 = 32_768;
/// How many edits of MPEG-TS datagrams each CPU keeps. That is one for each of 32 copies of the 64
/// packets that a driver takes in before their copies leave.
pub const DATAGRAM_EDITS: u32 = 2048;
/// How many packets the history of a thinned stream of RIST holds at each output.
pub const HISTORY_PACKETS: u32 = 4096;
/// The most pages of history. They are enough for 256 pairs of such a stream and an output.
pub const MAX_HISTORY_PAGES: u32 = 65_536;
/// For how many receivers of RIST the time of their last report is kept.
pub const REPORT_TIMES: u32 = 4096;
/// The bytes of the ring in which packets are copied to the controller.
pub const MAX_RING_BYTES: u32 = 8 << 20;
