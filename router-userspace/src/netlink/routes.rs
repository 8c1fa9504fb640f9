//! The unicast routes, which tell where each source lies.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use anyhow::{Context, Result};
use futures_util::TryStreamExt;
use ipnet::IpNet;
use rtnetlink::RouteMessageBuilder;
use rtnetlink::packet_route::AddressFamily;
use rtnetlink::packet_route::route::{
    RouteAddress, RouteAttribute, RouteHeader, RouteMessage, RouteType,
};

use super::connection::Netlink;

/// A unicast route of the main table.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Route {
    pub destination: IpNet,
    pub metric: u32,
    /// The indexes of the devices by which the route leaves.
    pub devices: Vec<u32>,
}

impl Netlink {
    /// The routes of the main table.
    pub async fn routes(&self) -> Result<Vec<Route>> {
        let messages =
            self.handle.route().get(RouteMessageBuilder::<IpAddr>::new().build()).execute();
        let routes = messages.try_filter_map(async |message| Ok(route(message)));
        routes.try_collect().await.context("cannot list routes")
    }
}

fn route(message: RouteMessage) -> Option<Route> {
    let header = message.header;
    if header.table != RouteHeader::RT_TABLE_MAIN || header.kind != RouteType::Unicast {
        return None;
    }
    let mut address: IpAddr = match header.address_family {
        AddressFamily::Inet => Ipv4Addr::UNSPECIFIED.into(),
        AddressFamily::Inet6 => Ipv6Addr::UNSPECIFIED.into(),
        _ => return None,
    };
    let (mut metric, mut devices) = (0, Vec::new());
    for attribute in message.attributes {
        match attribute {
            RouteAttribute::Destination(RouteAddress::Inet(destination)) => {
                address = destination.into();
            }
            RouteAttribute::Destination(RouteAddress::Inet6(destination)) => {
                address = destination.into();
            }
            RouteAttribute::Priority(priority) => metric = priority,
            RouteAttribute::Oif(index) => devices.push(index),
            RouteAttribute::MultiPath(hops) => {
                devices.extend(hops.iter().map(|hop| hop.interface_index));
            }
            _ => {}
        }
    }
    let destination = IpNet::new(address, header.destination_prefix_length).ok()?;
    Some(Route { destination, metric, devices })
}
