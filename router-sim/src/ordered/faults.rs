//! A random group, and a random series of things that go wrong with it.

use std::time::Duration;

use router_common::units::Time;
use router_protocols::ordered::merge::Merge;
use router_protocols::ordered::{Group, MemberConfig};

use super::campus::{self, Campus, Placed, Weather};
use super::checker::{Ending, History};
use super::stations::{Habit, NEVER, Serving, Talking};
use crate::network::Link;

const STEP: Duration = Duration::from_millis(100);
/// Steps with faults, and the most steps that the group may need to come to rest after them.
const STORM: u32 = 60;
const REST: u32 = 300;

/// A group on a campus.
pub(super) struct Trial {
    pub(super) campus: Campus,
    group: Group,
    servers: Vec<Placed<Serving>>,
    /// The disks of those that are down.
    disks: Vec<Option<Vec<u8>>>,
    pub(super) members: Vec<Placed<Talking>>,
    past: Vec<History>,
    pub(super) now: Time,
    random: fastrand::Rng,
    merge: Merge,
}

impl Trial {
    /// `servers` has the domain and the parent of each. The members are down.
    pub(super) fn new(
        seed: u64,
        servers: &[(usize, Option<usize>)],
        members: usize,
        merge: Merge,
    ) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let lans = servers.iter().map(|&(domain, _)| domain + 1).max().unwrap_or(1);
        let trunk =
            |_| Link { delay: Duration::from_micros(random.u64(100..20_000)), ..Link::ROOMY };
        let mut campus = Campus::new(seed, (0..lans).map(trunk));
        let placed: Vec<_> =
            servers.iter().map(|&(domain, _)| campus.place(domain, Link::ROOMY)).collect();
        let sites = placed
            .iter()
            .zip(servers)
            .map(|((_, address), &(domain, parent))| (*address, domain, parent));
        let mut trial = Self {
            group: campus::group(sites),
            members: (0..members).map(|index| campus.place(index % lans, Link::ROOMY)).collect(),
            disks: vec![None; servers.len()],
            servers: placed,
            past: Vec::new(),
            now: Time::ZERO,
            campus,
            random,
            merge,
        };
        (0..servers.len()).for_each(|server| trial.start_server(server));
        trial
    }

    pub(super) fn run_for(&mut self, period: Duration) {
        self.campus.network.run_for(period);
        self.now += period;
    }

    pub(super) fn start_server(&mut self, server: usize) {
        let start = || Serving::new(self.now, &self.group, server, self.disks[server].take());
        self.servers[server].0.node.borrow_mut().program.get_or_insert_with(start);
    }

    /// Returns its disk.
    pub(super) fn kill_server(&mut self, server: usize) -> &mut Option<Vec<u8>> {
        if let Some(serving) = self.servers[server].0.node.borrow_mut().program.take() {
            self.disks[server] = serving.disk;
        }
        &mut self.disks[server]
    }

    /// For each server that is up: how many messages it holds, and the most that it has.
    #[cfg(test)]
    pub(super) fn held(&self) -> Vec<(u64, u64)> {
        let held = |(it, _): &Placed<Serving>| {
            it.node.borrow().program.as_ref().map(|it| (it.held(), it.most_held))
        };
        self.servers.iter().filter_map(held).collect()
    }

    /// Starts a member anew. If it was up, that life ends in a crash.
    pub(super) fn start_member(&mut self, member: usize, server: usize, habit: Habit) {
        self.kill_member(member);
        let config =
            MemberConfig { merge: self.merge, ..MemberConfig::new(self.random.u64(..), server) };
        self.members[member].0.node.borrow_mut().program =
            Some(Talking::new(self.now, &self.group, config, habit));
    }

    pub(super) fn kill_member(&mut self, member: usize) {
        if let Some(Talking { mut history, .. }) =
            self.members[member].0.node.borrow_mut().program.take()
        {
            if history.ending == Ending::Survived {
                history.ending = Ending::Crashed;
            }
            self.past.push(history);
        }
    }

    /// Of the members that are up, and then of those that have crashed.
    pub(super) fn histories(&self) -> Vec<History> {
        let history = |(it, _): &Placed<Talking>| {
            it.node.borrow().program.as_ref().map(|it| it.history.clone())
        };
        self.members.iter().filter_map(history).chain(self.past.iter().cloned()).collect()
    }

    fn start_random_member(&mut self, member: usize) {
        let interval = Duration::from_millis(self.random.u64(20..300));
        let habit = Habit { sends: self.now..NEVER, interval, ..Habit::default() };
        let server = self.random.usize(..self.servers.len());
        self.start_member(member, server, habit);
    }

    fn random_event(&mut self) {
        let (server, member) =
            (self.random.usize(..self.servers.len()), self.random.usize(..self.members.len()));
        match self.random.u32(..60) {
            0 => drop(self.kill_server(server)),
            1 => {
                if let Some(serving) = &mut self.servers[server].0.node.borrow_mut().program {
                    serving.fatal_write =
                        Some(self.random.f64() * 1.2).map(|part: f64| part.min(1.0));
                }
                self.run_for(STEP);
                self.kill_server(server);
            }
            2 | 3 => self.kill_member(member),
            4..=6 => self.start_random_member(member),
            7 => {
                let all =
                    self.servers.iter().map(|it| it.1).chain(self.members.iter().map(|it| it.1));
                self.campus.weather.borrow_mut().cut_off =
                    all.filter(|_| self.random.u8(..3) == 0).collect();
                // One partition in five outlasts every timeout.
                if self.random.u8(..5) == 0 {
                    self.run_for(Duration::from_secs(9));
                }
            }
            8..=12 => self.campus.weather.borrow_mut().cut_off.clear(),
            13..=30 => self.start_server(server),
            _ => {}
        }
    }
}

/// One to four domains under loss, duplication, reordering, crashes and partitions, and then at
/// rest. Servers that only retransmit may stay dead.
pub(super) fn storm(seed: u64, merge: Merge) -> Vec<History> {
    let mut random = fastrand::Rng::with_seed(!seed);
    let domains = random.usize(1..=4);
    let count = domains + random.usize(..=2);
    let server = |index| {
        let domain = if index < domains { index } else { random.usize(..domains) };
        (domain, (index > 0).then(|| random.usize(..index)))
    };
    let servers: Vec<_> = (0..count).map(server).collect();
    let mut trial = Trial::new(seed, &servers, random.usize(3..=6), merge);
    *trial.campus.weather.borrow_mut() = Weather {
        loss: 0.01 + 0.14 * random.f64(),
        duplication: 0.1 * random.f64(),
        reordering: 0.2 * random.f64(),
        holding: Duration::from_millis([5, 50, 1500][random.usize(..3)]),
        cut_off: Vec::new(),
    };
    (0..trial.members.len()).for_each(|member| trial.start_random_member(member));
    for _ in 0..STORM {
        trial.run_for(STEP);
        trial.random_event();
    }
    *trial.campus.weather.borrow_mut() = Weather { loss: 0.01, ..Weather::default() };
    (0..domains).for_each(|server| trial.start_server(server));
    for (station, _) in &trial.members {
        station
            .node
            .borrow_mut()
            .program
            .iter_mut()
            .for_each(|it| it.habit.sends.end = trial.now + 10 * STEP);
    }
    trial.run_for(10 * STEP);
    for _ in 0..REST {
        if trial.members.iter().all(|(it, _)| it.node.borrow().program.iter().all(Talking::is_done))
        {
            break;
        }
        trial.run_for(STEP);
    }
    trial.run_for(30 * STEP);
    trial.histories()
}
