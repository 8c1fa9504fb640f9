//! The tables of the config that name traffic: `[[stream]]`, `[[reliable]]` and `[[quality]]`.

use ipnet::IpNet;
use router_common::layered::{Classifier, Codec};
use router_common::maps::{Outputs, Slot};
use router_common::quality::DEFAULT_EXTENSION_ID;
use router_common::repair::Protocol;
use toml::Spanned;

use super::file;
use super::interface::Interface;
use super::source::Mistake;
use super::values::{self, Layers};

/// The traffic that one table of the config names, and what weir does with that traffic.
#[derive(Debug)]
pub struct Stream {
    /// The destinations that the table covers.
    pub group: IpNet,
    /// The senders that the table covers. `None` covers every sender.
    pub source: Option<IpNet>,
    /// The UDP destination port that the table covers. `None` covers every port, except in a
    /// `[[reliable]]` table, where `None` stands for PGM directly in IP, as protocol 113.
    pub port: Option<u16>,
    /// How each packet is assigned to a layer.
    pub classifier: Classifier,
    /// The static outputs, which get the traffic whether or not a member has joined there.
    pub outputs: Outputs,
    /// The interface to which the static outputs and the join are bound.
    pub input: Option<Slot>,
    /// Whether the traffic is joined upstream without a member, if the table says so.
    pub join: Option<bool>,
    pub role: Role,
}

impl Stream {
    /// Whether the data plane has to know of the table, which it need not if that only joins a group.
    pub(super) fn needs_rule(&self) -> bool {
        self.role != Role::Stream || self.classifier != Classifier::NONE || !self.outputs.is_empty()
    }
}

/// A table that cannot be put in force.
pub(super) struct Misfit {
    /// The position of the table among the config's streams.
    pub(super) stream: usize,
    /// What is wrong, and the cure.
    pub(super) problem: String,
}

/// The kind of table that a [`Stream`] comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// A `[[stream]]` table, which gives traffic layers, static outputs or a static join.
    Stream,
    /// A `[[reliable]]` table, which names sessions whose repairs weir helps with.
    Reliable(Protocol),
    /// A `[[quality]]` table, which names video flows that are to look equally good. The
    /// destinations of such a table may be unicast addresses.
    Quality {
        /// The ID of the RTP header extension in which a sender states its picture quality.
        extension_id: u8,
        /// The most of a link that any one flow may get, in percent.
        share: u8,
    },
}

/// Checks a `[[stream]]` table, whose static outputs have to be among `interfaces`.
pub(super) fn check(
    spanned: &Spanned<file::Stream>,
    interfaces: &[Interface],
) -> Result<Stream, Mistake> {
    let table = spanned.get_ref();
    let slot = |name: &Spanned<String>| {
        let names = interfaces.iter().map(|interface| interface.name.as_str());
        let index = names.clone().position(|known| known == name.get_ref()).ok_or_else(|| {
            let cure = values::choices(name.get_ref(), names);
            Mistake::at(name, format!("no [[interface]] is named {:?}; {cure}", name.get_ref()))
        })?;
        Ok(interfaces[index].slot)
    };
    let outputs = table.outputs.iter().map(slot).collect::<Result<Outputs, Mistake>>()?;
    let layers = table.layers.map(|layers| layers.0);
    let input = table.input.as_ref().map(slot).transpose()?;
    let join = table.join.as_ref().map(|join| *join.get_ref());
    check_routing(table, input, outputs, interfaces)?;
    if layers.is_none() && outputs.is_empty() && join != Some(true) {
        return Err(Mistake::at(
            spanned,
            "this stream has no effect; give it `layers` or `outputs`, or `join = true`",
        ));
    }
    if let Some(id) = &table.extension_id
        && layers != Some(Layers::Codec(Codec::FrameMarking))
    {
        return Err(Mistake::at(
            id,
            "`extension_id` goes with `layers = \"frame-marking\"`; remove it",
        ));
    }
    if let (Some(cut), None) = (&table.cut, layers) {
        return Err(Mistake::at(cut, "`cut` goes with `layers`; add that, or remove this"));
    }
    let id = table
        .extension_id
        .as_ref()
        .map_or(Classifier::DEFAULT_EXTENSION_ID, |id| id.get_ref().get());
    let refusal = table.rewrite.as_ref().filter(|rewrite| !rewrite.get_ref());
    if let (Some(rewrite), Some(Layers::MpegTs)) = (refusal, layers) {
        return Err(Mistake::at(
            rewrite,
            "MPEG-TS cannot be thinned without rewriting it; remove `rewrite`",
        ));
    }
    let classifier = |layers: Layers| {
        let classifier = match layers {
            Layers::Codec(codec) => Classifier::new(codec, refusal.is_none(), id),
            Layers::MpegTs => Classifier::mpeg_ts(),
            Layers::Auto => Classifier::auto(refusal.is_none()),
        };
        classifier.cutting(table.cut.as_ref().is_none_or(|cut| *cut.get_ref()))
    };
    Ok(Stream {
        group: table.group.get_ref().0,
        source: table.source.map(|source| source.0),
        port: table.port.map(|port| port.0),
        classifier: layers.map_or(Classifier::NONE, classifier),
        outputs,
        input,
        join,
        role: Role::Stream,
    })
}

/// Checks the `input` and the `join` of a `[[stream]]` table against its `outputs`.
fn check_routing(
    table: &file::Stream,
    input: Option<Slot>,
    outputs: Outputs,
    interfaces: &[Interface],
) -> Result<(), Mistake> {
    let join = table.join.as_ref().filter(|join| *join.get_ref());
    if let Some((key, slot)) = table.input.as_ref().zip(input) {
        if outputs.contains(slot) {
            return Err(Mistake::at(
                key,
                "nothing is sent back to its input; take that out of `outputs`",
            ));
        }
        if outputs.is_empty() && join.is_none() {
            return Err(Mistake::at(
                key,
                "`input` goes with `outputs` or `join`; add one, or remove this",
            ));
        }
    }
    let can_join = |it: &Interface| it.upstream && input.is_none_or(|slot| slot == it.slot);
    match join {
        Some(key) if !interfaces.iter().any(can_join) => Err(Mistake::at(
            key,
            "groups are joined only on an upstream interface; give the input `upstream = true`",
        )),
        _ => Ok(()),
    }
}

/// Checks a `[[reliable]]` table.
pub(super) fn reliable(table: &file::Reliable) -> Result<Stream, Mistake> {
    let protocol = table.protocol.as_ref().map(|it| it.get_ref().0).unwrap_or_default();
    if let Some(key) = table.protocol.as_ref().filter(|_| protocol == Protocol::Rist) {
        let cure = "RIST needs `port`; add the even port that its data goes to";
        let port = table.port.as_ref().ok_or_else(|| Mistake::at(key, cure))?;
        if port.get_ref().0 % 2 != 0 {
            let even = port.get_ref().0 - 1;
            return Err(Mistake::at(
                port,
                format!(
                    "RIST sends its data to an even port, and RTCP to the next; name the data's, such as {}",
                    even.max(2)
                ),
            ));
        }
    }
    Ok(Stream {
        group: table.group.get_ref().0,
        source: table.source.map(|source| source.0),
        port: table.port.as_ref().map(|port| port.get_ref().0),
        classifier: Classifier::NONE,
        outputs: Outputs::NONE,
        input: None,
        join: None,
        role: Role::Reliable(protocol),
    })
}

pub(super) fn quality(table: &file::Quality) -> Stream {
    Stream {
        group: table.destination.get_ref().0,
        source: table.source.map(|source| source.0),
        port: table.port.map(|port| port.0),
        classifier: Classifier::NONE,
        outputs: Outputs::NONE,
        input: None,
        join: None,
        role: Role::Quality {
            extension_id: table.extension_id.map_or(DEFAULT_EXTENSION_ID, |id| id.0),
            share: table.max_share.map_or(100, |share| share.0),
        },
    }
}
