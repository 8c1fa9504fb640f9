//! The pins and caps that an operator has put on layers with `weir set`.

use std::collections::BTreeMap;

use router_common::layered::{Layer, StreamKey};
use router_common::maps::Slot;
use router_common::wire::Address;

const MAX_OVERRIDES: usize = 4096;

/// An operator's limit on the layers of a stream at an output.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Override {
    /// Forward up to this layer, whatever the policy and the requests say.
    Pin(Layer),
    /// Forward no layer above this one.
    Cap(Layer),
}

/// The streams that an override applies to, now or when they start.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Selector {
    /// The output at which the override applies.
    pub slot: Slot,
    /// The group of the streams.
    pub group: Address,
    /// The source of the streams, or `None` for any source.
    pub source: Option<Address>,
    /// The UDP port of the streams, or `None` for any port.
    pub port: Option<u16>,
}

/// There is no room for another override.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{MAX_OVERRIDES} pins and caps are set already; clear one first")]
pub struct TooManyOverrides;

#[derive(Debug, Default)]
pub(super) struct Overrides(BTreeMap<Selector, Override>);

impl Overrides {
    pub(super) fn set(
        &mut self,
        selector: Selector,
        setting: Option<Override>,
    ) -> Result<(), TooManyOverrides> {
        self.0.remove(&selector);
        if self.0.len() >= MAX_OVERRIDES {
            return Err(TooManyOverrides);
        }
        self.0.extend(setting.map(|setting| (selector, setting)));
        Ok(())
    }

    /// The most specific override for a stream at `slot`.
    pub(super) fn get(&self, stream: &StreamKey, slot: Slot) -> Option<Override> {
        let (group, source, port) = (stream.group, Some(stream.source), Some(stream.port));
        [(source, port), (source, None), (None, port), (None, None)]
            .into_iter()
            .find_map(|(source, port)| self.0.get(&Selector { slot, group, source, port }).copied())
    }
}
