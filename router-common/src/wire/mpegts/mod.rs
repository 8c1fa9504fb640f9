//! The MPEG transport stream (MPEG-TS, ITU-T H.222.0): its packets, and how datagrams carry them.

mod edit;
mod framing;
mod packet;
mod pes;
mod standard;

pub use self::edit::DatagramEdit;
pub(crate) use self::edit::{Action, Editor, PacketEdit};
pub use self::framing::RTP_TYPE;
pub(crate) use self::framing::{Flaw, Framing, MOST_PACKETS, SLOTS};
pub(crate) use self::packet::TsPacket;
pub use self::packet::{NULL_PID, PACKET, PAT_PID, SYNC};
pub(crate) use self::pes::PesHeader;
pub use self::standard::Standard;
