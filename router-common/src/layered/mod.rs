//! `layered`: thinning video by layers, and cutting its groups of pictures (GOPs) short where that
//! is not enough.
//!
//! A packet is classified once, with the state of its [`Stream`]: that finds its frame and the
//! frame's layer. It then meets one [`Gate`] for each output, which passes or drops whole frames
//! and closes the gaps in the numbers.

mod bundle;
pub(crate) mod continuation;
mod filter;
mod fragment;
mod frames;
mod gate;
mod gop;
pub(crate) mod history;
mod later_fragments;
pub mod layout_1;
pub(crate) mod mpegts;
mod mpegts_info;
mod numbering;
mod obstacle;
mod packet_info;
mod parameters;
mod picture_order;
mod recognition;
mod renumbering;
mod replay;
mod room;
mod signalling;
mod spread;
mod stream;
mod thinning;
mod track;
mod tracking;

pub use self::gop::{LONGEST_GOP, MEASURING_TIME};
pub(crate) use self::later_fragments::follow as follow_first_fragment;
pub use self::mpegts::NULL_LAYER;
pub use self::obstacle::Obstacle;
pub(crate) use self::packet_info::{PacketInfo, Transit};
pub(crate) use self::replay::replay;
pub use self::signalling::{SIGNALLING_MAGIC, SIGNALLING_PORT};
pub(crate) use self::signalling::{classifier, is_announcement};
pub(crate) use self::thinning::{classify, forwarded_to, note_output, thin, thin_in_place};
pub(crate) use self::tracking::Turn;
pub use crate::maps::layered::mpegts::{Multiplex, MultiplexGate, VideoPids};
pub use crate::maps::layered::{
    Budget, Classifier, FragmentVerdict, Gate, GateKey, Layer, Limit, Stream, StreamKey,
};
pub use crate::wire::video::Codec;
