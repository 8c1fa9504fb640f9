//! The socket filter that picks control messages out of an interface's frames.

use libc::{
    BPF_ABS, BPF_B, BPF_H, BPF_IND, BPF_JEQ, BPF_JMP, BPF_JSET, BPF_LD, BPF_LDX, BPF_MSH, BPF_RET,
    BPF_W,
};
use router_common::layered::SIGNALLING_PORT;
use router_common::wire::VLAN_ID;
use socket2::SockFilter;

/// The most bytes of a frame that the filter lets through.
pub const MAX_FRAME: u32 = 9216;

/// Where on their way in a packet socket sees frames.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Vantage {
    /// The socket listens for all protocols, and sees every frame that XDP has passed.
    BeforeTc,
    /// The socket listens for one protocol. It sees neither what TC has taken, nor what a bridge has.
    BehindTc,
}

/// A filter for IGMP, MLD and signalling that belong to no VLAN, so that data never wakes the controller.
/// The IP header starts at `ip`, and the device has this `index`.
pub fn control_messages(ip: u32, index: u32, vantage: Vantage) -> [SockFilter; 25] {
    const ACCEPT: u8 = 23;
    const REFUSE: u8 = 24;
    const UNTAGGED: u8 = 4;
    const IPV6: u8 = 12;
    const IPV6_UDP: u8 = 21;
    const NEXT: u8 = 0;
    let step = |code: u32, operand: u32| (code, NEXT, NEXT, operand);
    let about = |what: i32| step(BPF_LD | BPF_W | BPF_ABS, (libc::SKF_AD_OFF + what) as u32);
    let byte = |offset: u32| step(BPF_LD | BPF_B | BPF_ABS, ip + offset);
    let if_equal = |value: i32, yes, no| (BPF_JMP | BPF_JEQ, yes, no, value as u32);
    let refuse_vlans = match vantage {
        Vantage::BeforeTc => [
            about(libc::SKF_AD_VLAN_TAG_PRESENT),
            if_equal(0, UNTAGGED, NEXT),
            about(libc::SKF_AD_VLAN_TAG),
            (BPF_JMP | BPF_JSET, REFUSE, NEXT, VLAN_ID.into()),
        ],
        // By now the kernel has removed the tag. It has given the frame to the VLAN's device, or else marked it
        // as another host's.
        Vantage::BehindTc => [
            about(libc::SKF_AD_IFINDEX),
            if_equal(index as i32, NEXT, REFUSE),
            about(libc::SKF_AD_PKTTYPE),
            if_equal(libc::PACKET_OTHERHOST.into(), REFUSE, NEXT),
        ],
    };
    let choose = [
        about(libc::SKF_AD_PROTOCOL),
        if_equal(libc::ETH_P_IP, NEXT, IPV6),
        byte(9),
        if_equal(libc::IPPROTO_IGMP, ACCEPT, NEXT),
        if_equal(libc::IPPROTO_UDP, NEXT, REFUSE),
        step(BPF_LDX | BPF_B | BPF_MSH, ip),
        step(BPF_LD | BPF_H | BPF_IND, ip + 2),
        if_equal(SIGNALLING_PORT.into(), ACCEPT, REFUSE),
        if_equal(libc::ETH_P_IPV6, NEXT, REFUSE),
        byte(6),
        if_equal(libc::IPPROTO_UDP, IPV6_UDP, NEXT),
        // MLD has a router alert, and a hop limit of 1.
        if_equal(libc::IPPROTO_HOPOPTS, NEXT, REFUSE),
        byte(7),
        if_equal(1, NEXT, REFUSE),
        byte(40),
        if_equal(libc::IPPROTO_ICMPV6, NEXT, REFUSE),
        step(BPF_RET, MAX_FRAME),
        step(BPF_LD | BPF_H | BPF_ABS, ip + 42),
        if_equal(SIGNALLING_PORT.into(), ACCEPT, REFUSE),
        step(BPF_RET, MAX_FRAME),
        step(BPF_RET, 0),
    ];
    let steps = [&refuse_vlans[..], &choose].concat();
    std::array::from_fn(|at| {
        let (code, yes, no, operand) = steps[at];
        let distance = |target: u8| target.saturating_sub(at as u8 + 1);
        SockFilter::new(code as u16, distance(yes), distance(no), operand)
    })
}
