//! The messages by which routers and hosts agree on a stream's layers, and their wire format
//! (docs/wire.md). Names in capitals, such as SESS, are those of Nakauchi, Morikawa and Aoyama.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use bytes::BufMut;
use router_common::layered::{Layer, SIGNALLING_MAGIC, SIGNALLING_PORT, StreamKey};
use router_common::units::Rate;
use router_common::wire::Address;

use crate::address::{get_mapped, put_mapped};
use crate::frame;
use crate::parse::{Format, ParseError, Reader, UNKNOWN};

/// How often a stream is announced, and how often a request is renewed (the paper's ss_intvl).
pub const ANNOUNCE_INTERVAL: Duration = Duration::from_millis(500);
/// How long an announcement or a request holds. Seven in a row may be lost before it runs out.
pub(super) const LIFETIME: Duration = Duration::from_millis(4250);

const VERSION: u8 = 1;
const SESS: u8 = 1;
const ADD_REQ: u8 = 2;
const DROP_REQ: u8 = 3;
/// The flag of an announcement that says that frames carry a mark of their layer.
const MARKED: u8 = 1;
/// Where [`Signal::sent`] lies in the flags of an announcement.
const SENT_SHIFT: u8 = 4;

/// What a stream offers to the link below (the paper's SESS message).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Announcement {
    /// The address of the router that takes requests (the paper's PrevID); none in a sender's own
    /// announcement.
    pub previous_hop: Option<IpAddr>,
    /// The highest layer that the source sends.
    pub top: Layer,
    /// The highest layer that a request can get (the paper's L_max).
    pub available: Layer,
    /// Whether the frames that a weir has spread over layers carry a mark that says which layer
    /// each is in.
    pub marked: bool,

    /// The [bits](Layer::bit) of the layers whose frames other frames refer to. Such a layer can be
    /// taken only whole.
    pub referenced: u8,
    /// The rate that a request would bring of each layer, from the base layer up.
    pub rates: [Rate; Layer::COUNT],
}

/// What a receiver or a router wants from the router above. Each request states the whole wish, so
/// only the latest to arrive counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Request {
    /// Send the layers up to and including the given one (ADD_REQ).
    Add(Layer),
    /// Stop sending the given layer and all above it (DROP_REQ).
    Drop(Layer),
}

impl Request {
    /// The highest layer that the request asks for.
    pub fn wanted(self) -> Layer {
        match self {
            Self::Add(layer) => layer,
            Self::Drop(layer) => layer.below(),
        }
    }
}

/// A signalling message about one stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Message {
    /// An announcement, which travels down the tree from the stream's source address to its group.
    Announcement(StreamKey, Announcement),
    /// A request, which travels by unicast to the router above.
    Request(StreamKey, Request),
}

impl Message {
    /// The stream that the message is about.
    pub fn stream(&self) -> StreamKey {
        let (Self::Announcement(stream, _) | Self::Request(stream, _)) = self;
        *stream
    }

    /// The UDP payload that carries the message.
    pub fn encode(&self) -> Vec<u8> {
        Signal { message: *self, sent: None }.encode()
    }

    /// Reads a UDP payload. Bytes after the last known field are left for later versions to use.
    pub fn parse(bytes: &[u8]) -> Result<Self, ParseError> {
        Signal::parse(bytes).map(|signal| signal.message)
    }
}

/// A [`Message`] as routers exchange it, with the one field that hosts have no use for.
///
/// ```text
/// every kind:    | "weir" | version | kind | port (2) | source (16) | group (16) | layer |
/// SESS goes on:  | top layer | flags | referenced layers | previous hop (16) | rates (4 each) ...
///
///                  7   6   5   4   3   2   1   0
///                +---+---+---+---+---+---+---+---+
/// flags:         |     sent      |     0     | M |    M: frames are marked
///                +---+---+---+---+---+---+---+---+
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Signal {
    pub(crate) message: Message,
    /// In the announcement of a stream whose frames are not [marked](Announcement::marked): the
    /// highest layer that is being sent on the link, unless all are.
    pub(crate) sent: Option<Layer>,
}

impl Signal {
    /// The frame in which a router at `mac` sends an announcement. The frame bears the source's
    /// address and the stream's port, so that plain routers send it wherever the stream goes.
    pub(super) fn frame(&self, mac: [u8; 6]) -> Option<Vec<u8>> {
        let stream = self.message.stream();
        let from = SocketAddr::new(stream.source.into(), stream.port);
        let to = SocketAddr::new(stream.group.into(), SIGNALLING_PORT);
        frame::udp(mac, from, to, &self.encode())
    }

    fn encode(&self) -> Vec<u8> {
        let (kind, layer) = match self.message {
            Message::Announcement(_, announcement) => (SESS, announcement.available),
            Message::Request(_, Request::Add(layer)) => (ADD_REQ, layer),
            Message::Request(_, Request::Drop(layer)) => (DROP_REQ, layer),
        };
        let stream = self.message.stream();
        let mut out = SIGNALLING_MAGIC.to_vec();
        out.put_slice(&[VERSION, kind]);
        out.put_u16(stream.port);
        put_mapped(&mut out, stream.source);
        put_mapped(&mut out, stream.group);
        out.put_u8(layer.0);
        if let Message::Announcement(_, announcement) = self.message {
            let Announcement { previous_hop, top, marked, referenced, rates, .. } = announcement;
            let sent = self.sent.unwrap_or(Layer::NONE).0 << SENT_SHIFT;
            out.put_slice(&[top.0, sent | if marked { MARKED } else { 0 }, referenced]);
            put_mapped(&mut out, previous_hop.map_or(Address::ANY, Address::from));
            for layer in top.and_below() {
                let bytes_per_second = rates[layer.index()].0 / 8;
                out.put_u32(bytes_per_second.try_into().unwrap_or(u32::MAX));
            }
        }
        out
    }

    /// Reads a UDP payload. Bytes after the last known field are left for later versions to use.
    pub(crate) fn parse(bytes: &[u8]) -> Result<Self, ParseError> {
        let reader = &mut Reader::new(Format::LayerSignalling, bytes);
        reader.preamble(VERSION)?;
        let kind @ (SESS | ADD_REQ | DROP_REQ) = reader.u8("kind")? else {
            return Err(reader.error("kind", UNKNOWN));
        };
        let port = reader.u16("port")?;
        let stream =
            StreamKey::new(get_mapped(reader, "source")?, get_mapped(reader, "group")?, port);
        let layer = get_layer(reader, "layer")?;
        let request = match kind {
            SESS => return Self::parse_announcement(reader, stream, layer),
            ADD_REQ => Request::Add(layer),
            _ if layer > Layer::BASE => Request::Drop(layer),
            _ => return Err(reader.error("layer", "is the base layer, which cannot be dropped")),
        };
        Ok(Self { message: Message::Request(stream, request), sent: None })
    }

    fn parse_announcement(
        reader: &mut Reader<'_>,
        stream: StreamKey,
        available: Layer,
    ) -> Result<Self, ParseError> {
        let top = get_layer(reader, "top layer")?;
        if available > top {
            return Err(reader.error("layer", "is above the top layer that the source sends"));
        }
        let (flags, referenced) = (reader.u8("flags")?, reader.u8("referenced layers")?);
        let previous_hop = get_mapped(reader, "previous hop")?;
        let previous_hop = (previous_hop != Address::ANY).then(|| IpAddr::from(previous_hop));
        let is_host =
            |hop: IpAddr| !hop.is_multicast() && !hop.is_loopback() && !hop.is_unspecified();
        if !previous_hop.is_none_or(is_host) {
            return Err(reader.error("previous hop", "is not an address that a router can have"));
        }
        let mut rates = [Rate::ZERO; Layer::COUNT];
        for layer in top.and_below() {
            rates[layer.index()] = Rate(u64::from(reader.u32("rate of a layer")?) * 8);
        }
        let marked = flags & MARKED != 0;
        let announcement = Announcement { previous_hop, top, available, marked, referenced, rates };
        let sent = Layer::new(flags >> SENT_SHIFT);
        Ok(Self { message: Message::Announcement(stream, announcement), sent })
    }
}

fn get_layer(reader: &mut Reader<'_>, field: &'static str) -> Result<Layer, ParseError> {
    Layer::new(reader.u8(field)?).ok_or(reader.error(field, "is not from 1 to 8"))
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use proptest::prelude::*;

    use super::*;
    use crate::parse::{complaint, edited};

    fn stream() -> StreamKey {
        StreamKey::new(Ipv4Addr::new(10, 0, 0, 2).into(), Ipv4Addr::new(239, 1, 1, 1).into(), 5004)
    }

    fn announcement() -> Message {
        let announcement = Announcement {
            previous_hop: Some([10, 0, 1, 1].into()),
            top: Layer(2),
            available: Layer(1),
            marked: true,
            referenced: 1,
            rates: [100, 200, 0, 0, 0, 0, 0, 0].map(Rate::kbit),
        };
        Message::Announcement(stream(), announcement)
    }

    /// These bytes are a promise to other routers: they change only with the version.
    #[test]
    fn version_1_is_laid_out_as_documented() {
        let addresses = "00000000000000000000ffff0a000002 00000000000000000000ffffef010101";
        let sess = "01 02 01 01 00000000000000000000ffff0a000101 000030d4 000061a8";
        for (message, kind, rest) in [
            (announcement(), "01", sess),
            (Message::Request(stream(), Request::Add(Layer(3))), "02", "03"),
            (Message::Request(stream(), Request::Drop(Layer(4))), "03", "04"),
        ] {
            let hex: String = message.encode().iter().map(|byte| format!("{byte:02x}")).collect();
            assert_eq!(hex, format!("77656972 01 {kind} 138c {addresses} {rest}").replace(' ', ""));
            assert_eq!(Message::parse(&message.encode()), Ok(message));
        }
    }

    #[test]
    fn the_layer_that_is_sent_lies_in_the_upper_half_of_the_flags() {
        let Message::Announcement(stream, plain) = announcement() else { unreachable!() };
        let message = Message::Announcement(stream, Announcement { marked: false, ..plain });
        let signal = Signal { message, sent: Some(Layer(3)) };
        assert_eq!((signal.encode()[42], Signal::parse(&signal.encode())), (0x30, Ok(signal)));
    }

    #[test]
    fn a_message_that_is_refused_has_its_fault_named() {
        let sess = announcement().encode();
        assert!((0..sess.len()).all(|end| Message::parse(&sess[..end]).is_err()));
        let drop_base = Message::Request(stream(), Request::Drop(Layer::BASE)).encode();
        for (bytes, fault) in [
            (sess[..30].to_vec(), "group: is cut short"),
            (edited(&sess, 0, b'W'), "magic number: is not `weir`"),
            (edited(&sess, 4, VERSION + 1), "version: is not one that this weir knows"),
            (edited(&sess, 5, 9), "kind: is not one that this weir knows"),
            (edited(&sess, 40, 3), "layer: is above the top layer that the source sends"),
            (edited(&sess, 41, 9), "top layer: is not from 1 to 8"),
            (edited(&sess, 56, 127), "previous hop: is not an address that a router can have"),
            (drop_base, "layer: is the base layer, which cannot be dropped"),
        ] {
            let expected = format!("bad layer signalling message: {fault}");
            assert_eq!(complaint(Message::parse(&bytes)), expected);
        }
    }

    proptest! {
        #[test]
        fn whatever_decodes_survives_a_round_trip(edits: Vec<(prop::sample::Index, u8)>) {
            let mut bytes = announcement().encode();
            for (at, byte) in edits.into_iter().take(3) {
                *at.get_mut(&mut bytes) = byte;
            }
            if let Ok(signal) = Signal::parse(&bytes) {
                prop_assert_eq!(Signal::parse(&signal.encode()), Ok(signal));
            }
        }
    }
}
