//! The map entries of `layered`: one for each stream, and one for each of its outputs.

mod class;
mod classifier;
mod frame_verdict;
mod gate;
mod keys;
mod layer;
mod limit;
pub(crate) mod mpegts;
mod recent;
mod stream;
mod track;

pub(crate) use self::class::Class;
pub use self::classifier::Classifier;
pub(crate) use self::frame_verdict::FrameVerdict;
pub(crate) use self::gate::{
    BudgetUse, FrameFilter, JudgedFrame, Numbering, Overflow, PictureOrder, Renumbering,
    SourceState,
};
pub use self::gate::{FragmentVerdict, Gate};
pub use self::keys::{GateKey, StreamKey};
pub use self::layer::Layer;
pub use self::limit::{Budget, Limit};
pub use self::stream::Stream;
pub(crate) use self::stream::{CANDIDATES, Evidence};
pub(crate) use self::track::{
    Forecast, Frame, FrameId, Frames, Gops, Parameters, Spreader, TRACKS, Track,
};
