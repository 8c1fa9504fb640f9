//! Where a group's traffic goes and how it is read: learned routes and configured rules.

use bytemuck::{Pod, Zeroable};

use super::interface::{Outputs, Slot};
use super::layered::Classifier;
use super::repair::Protocol;
use crate::verifier::{mask, opaque};
use crate::wire::Address;

/// The traffic that a route applies to. A route for one source takes precedence over that for
/// [`Address::ANY`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Pod, Zeroable)]
#[repr(C)]
pub struct RouteKey {
    /// The multicast group.
    pub group: Address,
    /// The sender, or [`Address::ANY`] for every sender.
    pub source: Address,
}

/// One `[[stream]]`, `[[reliable]]` or `[[quality]]` table of the config. Its group or destination
/// is the key under which it is found.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Rule {
    /// The prefix of the senders that the rule covers.
    pub source: Address,
    /// The mask of the `source` prefix; all zero to cover every sender.
    pub source_mask: Address,
    /// The interfaces that get the traffic without a join. They get every port, since RTCP and
    /// fragments belong to the stream too.
    pub outputs: Outputs,
    /// How the layers of the traffic are found; [`Classifier::NONE`] if it is not thinned.
    pub classifier: Classifier,
    /// The UDP port that the rule applies to. Zero stands for all ports, except in a `reliable`
    /// rule, where it stands for PGM directly in IP.
    pub port: u16,
    /// The number of the [`Protocol`] whose repair is assisted; otherwise zero.
    pub reliable: u8,
    /// Non-zero if the controller keeps the packets, to repair from.
    pub cached: u8,
    /// In a `[[quality]]` table, the ID of the flows' RTP header extension; otherwise zero.
    pub quality: u8,
    /// In a `[[quality]]` table, the most that one flow may have of a link, in percent.
    pub share: u8,
    /// Always zero.
    pub padding: [u8; 6],
}

impl Rule {
    #[inline(always)]
    fn covers(&self, source: &Address) -> bool {
        source.is_within(&self.source, &self.source_mask)
    }
}

/// The interfaces that some groups may not cross. With the default, they cross all.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[non_exhaustive]
#[repr(C)]
pub struct Boundary {
    /// The interfaces by which the groups may not enter, and on which they are not joined.
    pub closed_inputs: Outputs,
    /// The interfaces by which the groups may not leave, and on which joins of them are ignored.
    pub closed_outputs: Outputs,
}

/// Where sockets on the router itself have joined a group.
///
/// XDP cannot both forward a packet and give it to the kernel, so it leaves such a group to a TC program.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[non_exhaustive]
#[repr(C)]
pub struct LocalMembers {
    /// The interfaces on which the group is joined.
    pub interfaces: Outputs,
    /// The same a moment ago. Packets that XDP has left to TC meanwhile may still be on their way there.
    pub earlier_interfaces: Outputs,
}

/// The rules that cover one group prefix, the most specific first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Rules {
    /// The interfaces that the groups may not cross.
    pub boundary: Boundary,
    /// Where the router itself has joined the group, if the prefix is a single one.
    pub local: LocalMembers,
    count: u64,
    rules: [Rule; Rules::CAPACITY],
    /// For each rule, the interface to which its `outputs` are bound; none if they apply to any input.
    inputs: [Outputs; Rules::CAPACITY],
}

impl Rules {
    /// The most rules that cover one group.
    pub const CAPACITY: usize = 16;

    /// A list of `rules`; none if there are more than [`Self::CAPACITY`].
    pub fn new(rules: &[Rule]) -> Option<Self> {
        let mut held = Self { count: rules.len() as u64, ..Self::zeroed() };
        held.rules.get_mut(..rules.len())?.copy_from_slice(rules);
        Some(held)
    }

    /// Binds the `outputs` of the rule at `index` to the packets that arrive by `input`.
    pub fn bind(&mut self, index: usize, input: Slot) {
        if let Some(place) = self.inputs.get_mut(index) {
            *place = input.into();
        }
    }

    /// The rules, each with the interface to which its `outputs` are bound, if they are.
    #[inline(always)]
    pub fn with_inputs(&self) -> impl Iterator<Item = (&Rule, Outputs)> {
        self.iter().zip(self.inputs.iter().copied())
    }

    /// The rules, the most specific first.
    #[inline(always)]
    pub fn iter(&self) -> impl Iterator<Item = &Rule> {
        (0..)
            .zip(&self.rules)
            .map_while(|(index, rule)| (index < opaque(self.count)).then_some(rule))
    }

    /// The rules that cover what `source` sends, the most specific first.
    #[inline(always)]
    pub fn covering(&self, source: &Address) -> impl Iterator<Item = &Rule> {
        self.iter().filter(|rule| rule.covers(source))
    }

    /// The interfaces that get what `source` sends without a join.
    #[inline(always)]
    pub fn outputs(&self, source: &Address) -> Outputs {
        self.covering(source).fold(Outputs::NONE, |outputs, rule| outputs | rule.outputs)
    }

    /// The interfaces that get what `source` sends without a join, by whichever interface it is accepted.
    #[inline(always)]
    pub(crate) fn unbound_outputs(&self, source: &Address) -> Outputs {
        let covering = self.with_inputs().filter(|(rule, _)| rule.covers(source));
        // A mask takes the place of a branch, which would double the verifier's work in each round.
        covering.fold(Outputs::NONE, |all, (rule, input)| {
            Outputs(all.0 | rule.outputs.0 & mask(input.is_empty()))
        })
    }

    /// The outputs of the most specific static route for `source` that is bound to `input`; empty if
    /// there is no such route.
    #[inline(always)]
    pub fn bound_outputs(&self, source: &Address, input: Slot) -> Outputs {
        let input = Outputs::from(input);
        let mut bound = self.with_inputs().filter(|&(_, own)| own == input);
        bound.find(|(rule, _)| rule.covers(source)).map_or(Outputs::NONE, |(rule, _)| rule.outputs)
    }

    /// The `[[reliable]]` rule for what `source` sends to `udp_port`.
    #[inline(always)]
    pub fn reliable(&self, source: &Address, udp_port: u16) -> Option<&Rule> {
        self.covering(source).find(|rule| rule.reliable != 0 && rule.port == udp_port)
    }

    /// The same, if that rule is for `protocol`.
    #[inline(always)]
    pub fn reliable_for(
        &self,
        protocol: Protocol,
        source: &Address,
        udp_port: u16,
    ) -> Option<&Rule> {
        self.reliable(source, udp_port).filter(|rule| rule.reliable == protocol as u8)
    }

    /// The `[[quality]]` rule for a flow from `source` to `port`.
    #[inline(always)]
    pub fn quality(&self, source: &Address, port: u16) -> Option<&Rule> {
        self.covering(source)
            .find(|rule| rule.quality != 0 && (rule.port == 0 || rule.port == port))
    }

    /// How the layers are found in what `source` sends to `port`; none if that is not thinned.
    #[inline(always)]
    pub fn classifier(&self, source: &Address, port: u16) -> Option<Classifier> {
        self.covering(source)
            .find(|rule| {
                rule.classifier != Classifier::NONE && (rule.port == 0 || rule.port == port)
            })
            .map(|rule| rule.classifier)
    }
}
