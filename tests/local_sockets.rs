//! Sockets on the router itself, which join the groups that it forwards.

use std::net::{Ipv4Addr, SocketAddrV4, UdpSocket};

use anyhow::Result;
use router_protocols::membership::{Change, Message};
use testbed::{Bench, wait_for, wait_until};

use crate::reach::{Listener, sender};
use crate::support::{STAR, deliver, drain, loses_nothing, run_all, star_config, start};

const GROUP: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::new(239, 5, 5, 5), 4000);

/// A socket on the router that has joined [`GROUP`] on the interface with the address `interface`.
fn local_member(bench: &Bench, interface: [u8; 4]) -> Result<UdpSocket> {
    let socket = bench.enter("router", || Ok(UdpSocket::bind(GROUP)?))?;
    socket.join_multicast_v4(GROUP.ip(), &interface.into())?;
    socket.set_nonblocking(true)?;
    Ok(socket)
}

fn the_router_hears_what_it_forwards(forwarding: &str) -> Result<()> {
    let bench = Bench::with(&format!("{STAR}\nipv6"))?;
    // A sender that leaves its checksums unfinished has to be heard by both.
    bench.run("above", "ethtool --features eth0 tx on")?;
    let weir = start(&bench, "router", &star_config(&format!("forwarding = '{forwarding}'")))?;
    let (above, left) = (bench.sender("above", 8)?, bench.member("left", GROUP, None)?);
    loses_nothing(&above, GROUP, &left, || {
        for interface in [[10, 0, 0, 1], [10, 0, 1, 1]] {
            let local = local_member(&bench, interface)?;
            wait_until("the router to hear the group", || Ok(!drain(&local).is_empty()))?;
            drop(local);
            wait_until("its leave", || Ok(!weir.ask("show maps")?.contains("RULES_LOCAL")))?;
        }
        Ok(())
    })?;
    let (local, isp) = (local_member(&bench, [10, 0, 0, 1])?, Listener::on(&bench, "above")?);
    wait_until("its join", || Ok(weir.ask("show maps")?.contains("RULES_LOCAL")))?;
    loses_nothing(&above, GROUP, &local, || {
        drop(left);
        wait_until("the LAN's leave", || Ok(!weir.has_members("down0", "239.5.5.5")?))
    })?;
    let is_leave = |message: &Message| matches!(message, Message::Report(all) if all.iter().any(|it| it.change == Change::ToInclude && it.group == *GROUP.ip()));
    let last = isp.messages().into_iter().rev().find(|(kind, _)| *kind == 0x22);
    assert!(
        !last.is_some_and(|(_, it)| is_leave(&it)),
        "the router's socket still needs the group"
    );
    let group = "ff3e:40::5".parse()?;
    let member = |node: &str, device: &str| {
        bench.enter(node, || {
            let socket = UdpSocket::bind("[::]:4000")?;
            socket.join_multicast_v6(
                &group,
                rustix::net::netdevice::name_to_index(&socket, device)?,
            )?;
            Ok(socket.set_nonblocking(true).map(|()| socket)?)
        })
    };
    drop(local);
    // A process that another test is just starting holds a copy of the socket for a moment.
    let local = wait_for("the port to be free", || Ok(member("router", "up0").ok()))?;
    let right = member("right", "eth0")?;
    let above = sender(&bench, "above", "fd00::2", 8)?;
    wait_until("the IPv6 member", || weir.has_members("down1", "ff3e:40::5"))?;
    [(&local, "here"), (&right, "and beyond")]
        .into_iter()
        .try_for_each(|(socket, text)| deliver(&above, (group, 4000), socket, text).map(drop))
}

#[test]
fn under_xdp_the_router_hears_what_it_forwards() -> Result<()> {
    the_router_hears_what_it_forwards("xdp")
}

#[test]
fn under_tc_the_router_hears_what_it_forwards() -> Result<()> {
    the_router_hears_what_it_forwards("tc")
}

/// Under TC, a forwarded packet goes no further, unless something on the router may want it.
#[test]
fn under_tc_a_container_on_the_input_hears_what_is_forwarded() -> Result<()> {
    let bench = Bench::with(&format!("{STAR}\nnode container"))?;
    let _weir = start(&bench, "router", &star_config("forwarding = 'tc'"))?;
    let (above, left) = (bench.sender("above", 8)?, bench.member("left", GROUP, None)?);
    let namespace = bench.name_of("container");
    loses_nothing(&above, GROUP, &left, || {
        bench.run(
            "router",
            &format!("ip link add link up0 name eth0 netns {namespace} type macvlan"),
        )?;
        run_all(
            &bench,
            "container",
            "ip link set eth0 up;ip address add 10.0.0.7/24 dev eth0;ip route add default dev eth0",
        )?;
        let member = bench.member("container", GROUP, None)?;
        wait_until("the container to hear the group", || Ok(!drain(&member).is_empty()))
    })
}

/// The control: the host of a bridge hears a group that the bridge forwards.
#[test]
fn a_bridge_hears_what_it_forwards() -> Result<()> {
    let bench = Bench::with(&format!("{STAR}\nbridge router up0 down0 down1"))?;
    bench.run("router", "ip address add 10.0.0.3/24 dev br0")?;
    let (above, left) = (bench.sender("above", 8)?, bench.member("left", GROUP, None)?);
    let local = local_member(&bench, [10, 0, 0, 3])?;
    loses_nothing(&above, GROUP, &left, || {
        wait_until("the bridge to hear the group", || Ok(!drain(&local).is_empty()))
    })
}
