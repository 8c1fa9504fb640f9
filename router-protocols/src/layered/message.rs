//! The signalling messages, and their wire format (docs/wire.md).

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use bytes::{Buf, BufMut};
use router_common::address::Address;
use router_common::layered::{Layer, SIGNALLING_MAGIC, SIGNALLING_PORT, StreamKey};
use router_common::units::Rate;

use crate::address::{get_address, put_address};
use crate::{Malformed, frame};

/// How often a stream is announced (the paper's ss_intvl), and a request renewed.
pub const ANNOUNCE_INTERVAL: Duration = Duration::from_millis(500);
/// How long either holds: seven in a row may be lost.
pub(super) const LIFETIME: Duration = Duration::from_millis(4250);

const VERSION: u8 = 1;
const SESS: u8 = 1;
const ADD_REQ: u8 = 2;
const DROP_REQ: u8 = 3;
/// The flags of SESS: frames carry marks, and in the upper half, the highest layer that is sent.
const MARKED: u8 = 1;
const SENT_SHIFT: u8 = 4;

/// What a stream offers the link below (SESS).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Announcement {
    /// The router that takes requests (PrevID); none in a sender's own announcement.
    pub previous_hop: Option<IpAddr>,
    /// The highest layer that the source sends.
    pub top: Layer,
    /// The highest that a request can get (L_max).
    pub available: Layer,
    /// Whether frames that weir spread over layers carry a mark of which.
    pub marked: bool,
    /// Without such marks: the highest layer that is being sent, if that is not all.
    pub sent: Option<Layer>,
    /// The [bits](Layer::bit) of the layers that can be taken only whole.
    pub referenced: u8,
    /// What a request would bring of each layer.
    pub rates: [Rate; Layer::COUNT],
}

impl Announcement {
    /// The frame in which a router at `mac` sends it. It bears the source's address and the
    /// stream's port, so that plain routers send it wherever the stream goes.
    pub(super) fn frame(self, stream: StreamKey, mac: [u8; 6]) -> Option<Vec<u8>> {
        let from = SocketAddr::new(stream.source.into(), stream.port);
        let to = SocketAddr::new(stream.group.into(), SIGNALLING_PORT);
        frame::udp(mac, from, to, &Message::Announcement(stream, self).encode())
    }
}

/// What a receiver or router wants from the router above. Each states the whole wish, so the
/// latest one to arrive is all that counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Request {
    /// Send up to this layer (ADD_REQ).
    Add(Layer),
    /// Stop this layer and all above (DROP_REQ).
    Drop(Layer),
}

impl Request {
    /// The highest layer wanted.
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
    /// Travels down the tree, from the stream's source address to its group.
    Announcement(StreamKey, Announcement),
    /// Travels up, by unicast.
    Request(StreamKey, Request),
}

impl Message {
    /// The stream that it is about.
    pub fn stream(&self) -> StreamKey {
        let (Self::Announcement(stream, _) | Self::Request(stream, _)) = self;
        *stream
    }

    /// The UDP payload.
    pub fn encode(&self) -> Vec<u8> {
        let kind = match self {
            Self::Announcement(..) => SESS,
            Self::Request(_, Request::Add(_)) => ADD_REQ,
            Self::Request(_, Request::Drop(_)) => DROP_REQ,
        };
        let stream = self.stream();
        let mut out = SIGNALLING_MAGIC.to_vec();
        out.put_slice(&[VERSION, kind]);
        out.put_u16(stream.port);
        put_address(&mut out, stream.source);
        put_address(&mut out, stream.group);
        match self {
            Self::Request(_, Request::Add(layer) | Request::Drop(layer)) => out.put_u8(layer.0),
            Self::Announcement(_, announcement) => {
                let Announcement { previous_hop, top, available, referenced, .. } = *announcement;
                let sent = announcement.sent.unwrap_or(Layer::NONE).0 << SENT_SHIFT;
                let flags = sent | if announcement.marked { MARKED } else { 0 };
                out.put_slice(&[available.0, top.0, flags, referenced]);
                put_address(&mut out, previous_hop.map_or(Address::ANY, Address::from));
                for layer in top.and_below() {
                    let bytes_per_second = announcement.rates[layer.index()].0 / 8;
                    out.put_u32(bytes_per_second.try_into().unwrap_or(u32::MAX));
                }
            }
        }
        out
    }

    /// Reads a UDP payload. Bytes after the last known field are left for later versions to use.
    pub fn decode(mut bytes: &[u8]) -> Result<Self, Malformed> {
        let bytes = &mut bytes;
        if bytes.try_get_u32()?.to_be_bytes() != SIGNALLING_MAGIC || bytes.try_get_u8()? != VERSION
        {
            return Err(Malformed);
        }
        let (kind, port) = (bytes.try_get_u8()?, bytes.try_get_u16()?);
        let stream = StreamKey::new(get_address(bytes)?, get_address(bytes)?, port);
        let layer = get_layer(bytes)?;
        match kind {
            ADD_REQ => Ok(Self::Request(stream, Request::Add(layer))),
            DROP_REQ if layer > Layer::BASE => Ok(Self::Request(stream, Request::Drop(layer))),
            SESS => Ok(Self::Announcement(stream, decode_announcement(bytes, layer)?)),
            _ => Err(Malformed),
        }
    }
}

fn decode_announcement(bytes: &mut &[u8], available: Layer) -> Result<Announcement, Malformed> {
    let top = get_layer(bytes)?;
    let flags = bytes.try_get_u8()?;
    let (marked, sent) = (flags & MARKED != 0, Layer::new(flags >> SENT_SHIFT));
    let referenced = bytes.try_get_u8()?;
    let previous_hop =
        Some(get_address(bytes)?).filter(|&hop| hop != Address::ANY).map(IpAddr::from);
    let mut rates = [Rate::ZERO; Layer::COUNT];
    for layer in top.and_below() {
        rates[layer.index()] = Rate(u64::from(bytes.try_get_u32()?) * 8);
    }
    let is_host = |hop: IpAddr| !hop.is_multicast() && !hop.is_loopback() && !hop.is_unspecified();
    if available > top || !previous_hop.is_none_or(is_host) {
        return Err(Malformed);
    }
    Ok(Announcement { previous_hop, top, available, marked, sent, referenced, rates })
}

fn get_layer(bytes: &mut &[u8]) -> Result<Layer, Malformed> {
    Layer::new(bytes.try_get_u8()?).ok_or(Malformed)
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use proptest::prelude::*;

    use super::*;

    fn stream() -> StreamKey {
        StreamKey::new(Ipv4Addr::new(10, 0, 0, 2).into(), Ipv4Addr::new(239, 1, 1, 1).into(), 5004)
    }

    fn announcement() -> Message {
        let announcement = Announcement {
            previous_hop: Some([10, 0, 1, 1].into()),
            top: Layer(2),
            available: Layer(1),
            marked: true,
            sent: None,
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
            assert_eq!(Message::decode(&message.encode()), Ok(message));
        }
    }

    #[test]
    fn the_layer_that_is_sent_lies_in_the_upper_half_of_the_flags() {
        let Message::Announcement(stream, plain) = announcement() else { unreachable!() };
        let message = Message::Announcement(
            stream,
            Announcement { marked: false, sent: Some(Layer(3)), ..plain },
        );
        assert_eq!((message.encode()[42], Message::decode(&message.encode())), (0x30, Ok(message)));
    }

    #[test]
    fn short_messages_other_versions_and_dropping_the_base_are_refused() {
        let mut bytes = announcement().encode();
        assert!((0..bytes.len()).all(|end| Message::decode(&bytes[..end]).is_err()));
        bytes[4] = VERSION + 1;
        assert_eq!(Message::decode(&bytes), Err(Malformed));
        let base = Message::Request(stream(), Request::Drop(Layer::BASE));
        assert_eq!(Message::decode(&base.encode()), Err(Malformed));
    }

    proptest! {
        #[test]
        fn whatever_decodes_survives_a_round_trip(edits: Vec<(prop::sample::Index, u8)>) {
            let mut bytes = announcement().encode();
            for (at, byte) in edits.into_iter().take(3) {
                *at.get_mut(&mut bytes) = byte;
            }
            if let Ok(message) = Message::decode(&bytes) {
                prop_assert_eq!(Message::decode(&message.encode()), Ok(message));
            }
        }
    }
}
