use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};

use ipnet::IpNet;
use proptest::prelude::*;
use router_common::maps::{Outputs, Slot};

use super::sides::Sides;
use super::table::{Table, families};
use crate::config::{Config, longest_match};
use crate::netlink::{Device, Hop};

/// The sides of a router with these interfaces. The device of slot N has the index N and the subnet
/// 10.N.0.0/24.
fn sides(interfaces: &str) -> Sides {
    let config = Config::from_text(&format!("interface = [{interfaces}]")).unwrap();
    let device = |slot: Slot| {
        let subnets = vec![format!("10.{}.0.0/24", slot.0).parse().unwrap()];
        (slot, Device { index: slot.0.into(), subnets, ..Device::default() })
    };
    Sides::of(&config, &config.slots().map(|(slot, _)| device(slot)).collect())
}

fn entries(table: &Table, sides: &Sides) -> BTreeMap<IpNet, Outputs> {
    families().into_iter().flat_map(|family| table.entries(sides, family)).collect()
}

fn listing(interfaces: &str, routes: &[(&str, u32, u32)]) -> Vec<String> {
    let hop = |&(net, metric, device): &(&str, u32, u32)| Hop {
        destination: net.parse().unwrap(),
        metric,
        device,
        gateway: 0,
    };
    let entries = entries(&Table(routes.iter().map(hop).collect()), &sides(interfaces));
    entries.into_iter().map(|(net, accepting)| format!("{net} {:03b}", accepting.0)).collect()
}

#[test]
fn only_downstream_prefixes_and_the_holes_in_them_are_listed() {
    let routes = [
        ("0.0.0.0/0", 0, 1),
        ("10.1.2.0/24", 0, 99),
        ("10.1.0.0/16", 5, 0),
        ("10.1.0.0/16", 1, 1),
        ("10.2.0.0/16", 0, 0),
    ];
    assert_eq!(
        listing("{ name = 'up', upstream = true }, { name = 'down' }", &routes),
        ["0.0.0.0/0 001", "10.1.0.0/16 010", "10.1.2.0/24 001", "::/0 001"]
    );
}

#[test]
fn without_an_upstream_each_familys_default_route_counts_for_that_family_alone() {
    let listed = listing("{ name = 'a' }, { name = 'b' }", &[("::/0", 0, 1)]);
    assert_eq!(listed, ["0.0.0.0/0 000", "::/0 010"]);
}

#[test]
fn an_interface_with_sources_accepts_those_and_no_others_whatever_the_routes_say() {
    let interfaces = "{ name = 'tv', upstream = true, sources = ['connected', '213.75.0.0/16'] },
        { name = 'wan', upstream = true }, { name = 'lan', sources = [] }";
    assert_eq!(
        listing(
            interfaces,
            &[("10.2.0.0/24", 0, 2), ("213.75.1.0/24", 0, 2), ("10.9.0.0/16", 0, 0)]
        ),
        [
            "0.0.0.0/0 010",
            "10.0.0.0/24 011",
            "10.2.0.0/24 000",
            "213.75.0.0/16 011",
            "213.75.1.0/24 001",
            "::/0 010"
        ]
    );
}

proptest! {
    /// The routes lie in 10.0.0.0/5, so that many of them nest.
    #[test]
    fn rewriting_the_changed_prefix_alone_gives_the_map_that_rewriting_all_gives(
        changes in prop::collection::vec((8..16_u8, 0..10_u8, 0..2_u32, 0..4_u32), 1..40),
    ) {
        let sides = sides("{ name = 'a', upstream = true }, { name = 'b' }, { name = 'c', sources = ['12.0.0.0/7'] }");
        let mut table = Table::default();
        let mut map = entries(&table, &sides);
        for (first, bits, metric, device) in changes {
            let destination = IpNet::new(Ipv4Addr::new(first, 0, 0, 0).into(), bits).unwrap().trunc();
            let hop = Hop { destination, metric, device, gateway: 0 };
            if !table.0.insert(hop) {
                table.0.remove(&hop);
            }
            map.retain(|net, _| !destination.contains(net));
            map.extend(table.entries(&sides, destination));
            prop_assert_eq!(&map, &entries(&table, &sides));
        }
        for source in (8..16).map(|first| IpAddr::from([first, 0, 0, 1])) {
            let is_default = table.0.iter().all(|it| it.destination.prefix_len() == 0 || !it.destination.contains(&source));
            let accepting = longest_match(&map, source.into()).unwrap();
            prop_assert_eq!(accepting.contains(Slot(1)), !is_default && table.towards(source).contains(&1));
        }
    }
}
