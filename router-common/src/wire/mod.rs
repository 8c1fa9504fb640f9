//! Reading and editing the headers of a packet: Ethernet, IP, UDP, RTP, MPEG-TS, video, PGM and RIST.
//!
//! Every access is checked against the packet's length. Nothing here knows of maps.

mod address;
pub mod checksum;
pub(crate) mod datagram;
pub(crate) mod ip;
pub mod mpegts;
pub(crate) mod offload;
pub(crate) mod packet;
pub mod pgm;
pub(crate) mod preparse;
pub(crate) mod rewrite;
pub mod rist;
pub(crate) mod rtp;
pub(crate) mod video;

pub use self::address::{Address, is_routed_group};
pub use self::datagram::Datagram;
pub use self::ip::NotRouted;
pub use self::packet::{ETHERNET, Packet, VLAN_ID, VLAN_TAG};
pub use self::preparse::{group_mac, has_priority_tag};
