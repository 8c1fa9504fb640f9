//! Where a group's traffic goes and how it is read: learned routes and configured rules.

use bytemuck::{Pod, Zeroable};

use crate::address::Address;
use crate::interface::Outputs;
use crate::layered::Classifier;
use crate::verifier::opaque;

/// What a route applies to. A route for one source replaces that for [`Address::ANY`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Pod, Zeroable)]
#[repr(C)]
pub struct RouteKey {
    /// The group.
    pub group: Address,
    /// The sender.
    pub source: Address,
}

/// One `[[stream]]`, `[[reliable]]` or `[[quality]]` table, less its group or destination.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Rule {
    /// The senders it covers, with `source_mask`.
    pub source: Address,
    /// All zero for every sender.
    pub source_mask: Address,
    /// Static outputs. They get every port, since RTCP and fragments belong to the stream too.
    pub outputs: Outputs,
    /// How to find the layers.
    pub classifier: Classifier,
    /// The UDP port that it applies to. Zero is all ports, but no UDP for `reliable`.
    pub port: u16,
    /// Non-zero for PGM.
    pub reliable: u8,
    /// Non-zero if the controller keeps its packets, to repair from.
    pub cached: u8,
    /// For flows whose quality is shared: the ID of their header extension. Otherwise zero.
    pub quality: u8,
    /// The most that one of them may have of a link, in percent.
    pub share: u8,
    /// Always zero.
    pub padding: [u8; 6],
}

/// The rules that cover one group prefix, the most specific first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Rules {
    count: u64,
    rules: [Rule; Rules::CAPACITY],
}

impl Rules {
    /// The most rules that cover one group.
    pub const CAPACITY: usize = 16;

    /// Holds `rules`, unless there are too many.
    pub fn new(rules: &[Rule]) -> Option<Self> {
        let mut held = Self { count: rules.len() as u64, ..Self::zeroed() };
        held.rules.get_mut(..rules.len())?.copy_from_slice(rules);
        Some(held)
    }

    /// The rules held.
    #[inline(always)]
    pub fn iter(&self) -> impl Iterator<Item = &Rule> {
        (0..)
            .zip(&self.rules)
            .map_while(|(index, rule)| (index < opaque(self.count)).then_some(rule))
    }

    #[inline(always)]
    fn covering(&self, source: &Address) -> impl Iterator<Item = &Rule> {
        self.iter().filter(|rule| source.is_within(&rule.source, &rule.source_mask))
    }

    /// The static outputs for `source`.
    #[inline(always)]
    pub fn outputs(&self, source: &Address) -> Outputs {
        self.covering(source).fold(Outputs::NONE, |outputs, rule| outputs | rule.outputs)
    }

    /// The rule for the PGM that `source` sends to `udp_port`.
    #[inline(always)]
    pub fn reliable(&self, source: &Address, udp_port: u16) -> Option<&Rule> {
        self.covering(source).find(|rule| rule.reliable != 0 && rule.port == udp_port)
    }

    /// The rule for a flow from `source` to `port` whose quality is shared.
    #[inline(always)]
    pub fn quality(&self, source: &Address, port: u16) -> Option<&Rule> {
        self.covering(source)
            .find(|rule| rule.quality != 0 && (rule.port == 0 || rule.port == port))
    }

    /// The classifier for what `source` sends to `port`.
    #[inline(always)]
    pub fn classifier(&self, source: &Address, port: u16) -> Option<Classifier> {
        self.covering(source)
            .find(|rule| {
                rule.classifier != Classifier::NONE && (rule.port == 0 || rule.port == port)
            })
            .map(|rule| rule.classifier)
    }
}
