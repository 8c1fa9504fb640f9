//! What a device can do with XDP, as the generic netlink family `netdev` tells since Linux 6.3.

use rtnetlink::packet_core::{NLM_F_REQUEST, NlasIterator};
use rtnetlink::sys::protocols::NETLINK_GENERIC;
use rtnetlink::sys::{Socket, SocketAddr};

/// A generic netlink request that has one attribute, and the attribute that is wanted from its
/// reply.
struct Question {
    command: u8,
    /// The type of the request's attribute.
    given: u16,
    /// The type of the attribute to take from the reply.
    wanted: u16,
}

/// The ID of the family that looks up the IDs of the other families.
const GENL_ID_CTRL: u16 = 0x10;
/// `CTRL_CMD_GETFAMILY`: given a family's name, asks for its ID.
const FAMILY_ID: Question = Question { command: 3, given: 2, wanted: 1 };
/// `NETDEV_CMD_DEV_GET`: given a device's index, asks for its XDP features.
const XDP_FEATURES: Question = Question { command: 1, given: 1, wanted: 3 };
const NETDEV_XDP_ACT_BASIC: u64 = 1;
const NETDEV_XDP_ACT_NDO_XMIT: u64 = 4;
/// The length of the netlink header together with the generic netlink header that follows it.
const HEADERS: usize = 20;

/// What a device's driver can do with XDP.
#[derive(Clone, Copy)]
pub struct XdpFeatures {
    /// Whether the driver runs XDP programs on the frames that it receives.
    pub receives: bool,
    /// Whether the driver sends redirected frames. If it does not, the kernel drops them without a
    /// word.
    pub transmits: bool,
}

/// The XDP features of the device with this `index`; none if the kernel does not tell.
pub fn xdp_features(index: u32) -> Option<XdpFeatures> {
    let socket = Socket::new(NETLINK_GENERIC).ok()?;
    socket.connect(&SocketAddr::new(0, 0)).ok()?;
    let netdev = u16::from_ne_bytes(ask(&socket, GENL_ID_CTRL, &FAMILY_ID, b"netdev\0")?);
    let features = u64::from_ne_bytes(ask(&socket, netdev, &XDP_FEATURES, &index.to_ne_bytes())?);
    Some(XdpFeatures {
        receives: features & NETDEV_XDP_ACT_BASIC != 0,
        transmits: features & NETDEV_XDP_ACT_NDO_XMIT != 0,
    })
}

/// Puts `question` to `family`, with `value` in its attribute, and returns the wanted value.
fn ask<const N: usize>(
    socket: &Socket,
    family: u16,
    question: &Question,
    value: &[u8],
) -> Option<[u8; N]> {
    let attribute_size = 4 + value.len();
    let size = HEADERS + attribute_size.next_multiple_of(4);
    let mut request = [
        &(size as u32).to_ne_bytes()[..],
        &family.to_ne_bytes(),
        &NLM_F_REQUEST.to_ne_bytes(),
        &[0; 8],
        &[question.command, 1, 0, 0],
        &(attribute_size as u16).to_ne_bytes(),
        &question.given.to_ne_bytes(),
        value,
    ]
    .concat();
    request.resize(size, 0);
    socket.send(&request, 0).ok()?;
    let (reply, _) = socket.recv_from_full().ok()?;
    // A reply that reports an error has the type `NLMSG_ERROR` instead of the family's ID.
    if reply.get(4..6)? != family.to_ne_bytes() {
        return None;
    }
    let mut attributes = NlasIterator::new(reply.get(HEADERS..)?).map_while(Result::ok);
    attributes.find(|attribute| attribute.kind() == question.wanted)?.value().try_into().ok()
}
