//! The changes of limits that an operator is told about, and their causes.

use router_common::layered::{GateKey, Layer};
use router_common::units::Rate;

/// A change in the layers of a stream that an output forwards whole: the paper's ADD or DROP.
///
/// While the GOPs (groups of pictures) of a stream are cut short, the output forwards no layer
/// whole, which is written [`Layer::NONE`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Decision {
    /// The stream and the output.
    pub gate: GateKey,
    /// The highest layer that was forwarded whole before the change.
    pub from: Layer,
    /// The highest layer that is forwarded whole after the change.
    pub to: Layer,
    /// What sets the new limit.
    pub cause: Cause,
}

/// A change in the rate at which an output forwards a file transfer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct RateChange {
    /// The transfer's source, group and UDP port, and the output.
    pub gate: GateKey,
    /// The highest rate that the output allowed before the change.
    pub from: Rate,
    /// The highest rate that the output allows after the change.
    pub to: Rate,
    /// What sets the new limit.
    pub cause: Cause,
}

/// What sets the limit of a stream or a file transfer at an output.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    /// The link has no room for more.
    Link,
    /// The receivers and routers downstream ask for no more.
    Demand,
    /// The operator has pinned or capped the layers with `weir set`.
    Operator,
}

impl Cause {
    /// The cause as a clause of a message to the operator.
    pub fn meaning(self) -> &'static str {
        match self {
            Self::Link => "the link is full",
            Self::Demand => "that is what the receivers ask for",
            Self::Operator => "`weir set` says so",
        }
    }

    /// The cause as one word, for JSON and for tables.
    pub fn name(self) -> &'static str {
        match self {
            Self::Link => "link",
            Self::Demand => "demand",
            Self::Operator => "operator",
        }
    }
}
