//! A proxy in virtual time.

mod joins;
mod timers;
mod versions;

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use router_common::maps::{Outputs, Slot};
use router_common::units::Time;
use router_common::wire::Address;

use super::version::Parameters;
use super::*;

const GROUP: IpAddr = IpAddr::V4(Ipv4Addr::new(239, 1, 1, 1));
const UP: Slot = Slot(0);

fn host(number: u8) -> IpAddr {
    [10, 0, 0, number].into()
}

fn report(group: IpAddr, change: Change, sources: &[u8]) -> Message {
    let sources = sources.iter().copied().map(host).collect();
    Message::Report(vec![GroupRecord { group, change, sources }])
}

/// A proxy with slots 1 and 2 downstream.
struct Bench {
    proxy: Proxy,
    links: Links,
    now: Time,
    routes: BTreeMap<Address, Outputs>,
    sent: Vec<(Slot, Message)>,
}

impl Bench {
    fn new() -> Self {
        let links = Links { upstream: UP.into(), downstream: Outputs(0b110), ..Links::default() };
        let mut proxy = Proxy::default();
        proxy.configure(Time::ZERO, Some(UP), Outputs(0b110), BTreeMap::new());
        proxy.handle_link(Time::ZERO, Slot(1), Some(host(5)));
        let mut bench =
            Self { proxy, links, now: Time::ZERO, routes: BTreeMap::new(), sent: Vec::new() };
        bench.wait(5000);
        bench.sent.clear();
        bench
    }

    fn hear(&mut self, slot: u8, from: u8, message: &Message) {
        self.proxy.handle_message(self.now, Slot(slot), host(from), message);
        self.wait(10);
    }

    /// Changes the settings of the link of `slot`.
    fn configure(&mut self, slot: u8, change: impl FnOnce(&mut MembershipConfig)) {
        change(self.links.settings.entry(Slot(slot)).or_default());
        self.proxy.configure_links(self.now, self.links.clone(), false);
        self.wait(10);
    }

    /// Hears a packet with these `parameters`.
    fn hear_with(&mut self, slot: Slot, from: u8, message: &Message, parameters: Parameters) {
        let from = Neighbour { address: host(from), mac: [2, 0, 0, 0, 0, from] };
        self.proxy.handle_packet(self.now, slot, from, message, parameters);
        self.wait(10);
    }

    /// Hears a general query of this `version`.
    fn query(&mut self, slot: Slot, from: u8, version: Version) {
        let legacy = version != Version::WithSources;
        let query = Query { group: None, max_response: Duration::from_secs(10), legacy };
        self.hear_with(slot, from, &Message::Query(query), Parameters::of(version));
    }

    /// The times, in whole seconds from now, at which anything is sent on `slot` during the next `seconds`.
    fn schedule(&mut self, slot: Slot, seconds: u64) -> Vec<u64> {
        self.take_sent(slot);
        let has_sent = |_: &u64| {
            self.wait(1000);
            !self.take_sent(slot).is_empty()
        };
        (0..seconds).filter(has_sent).collect()
    }

    fn wait(&mut self, milliseconds: u64) {
        for _ in 0..milliseconds / 10 {
            self.now += Duration::from_millis(10);
            self.proxy.handle_timeout(self.now);
            while let Some(action) = self.proxy.poll_action() {
                match action {
                    Action::Send(slot, message) => self.sent.push((slot, message)),
                    Action::SetRoutes(_, routes) => self.routes = routes,
                }
            }
        }
    }

    fn outputs(&self, source: u8) -> u64 {
        let route = self.routes.get(&host(source).into()).or(self.routes.get(&Address::ANY));
        route.map_or(0, |outputs| outputs.0)
    }

    fn take_sent(&mut self, slot: Slot) -> Vec<Message> {
        self.sent.extract_if(.., |(on, _)| *on == slot).map(|(_, message)| message).collect()
    }
}
