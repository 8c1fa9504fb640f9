//! A random group, and a random series of things that go wrong with it.

use std::time::Duration;

use router_common::units::Time;
use router_protocols::ordered::merge::Merge;
use router_protocols::ordered::{Group, MAX_MESSAGE, MAX_PART, MemberConfig};

use super::campus::{self, Campus, Impairments, Placed, ServerPlace};
use super::checker::{Ending, History};
use super::stations::{MemberProgram, NEVER, ServerProgram, Workload};
use crate::network::Link;

const STEP: Duration = Duration::from_millis(100);
/// The number of steps of a random run in which faults occur.
const FAULTY_STEPS: u32 = 60;
/// The most steps that a group is given to confirm all messages once the faults have ended.
const MOST_RESTING_STEPS: u32 = 300;

/// A group on a campus, whose servers and members can be killed and started.
pub(super) struct Trial {
    pub(super) campus: Campus,
    group: Group,
    servers: Vec<Placed<ServerProgram>>,
    /// The content of each server's disk while that server is down.
    disks: Vec<Option<Vec<u8>>>,
    pub(super) members: Vec<Placed<MemberProgram>>,
    /// The histories of the members that have been killed.
    past: Vec<History>,
    pub(super) now: Time,
    random: fastrand::Rng,
    merge: Merge,
}

impl Trial {
    /// Starts `servers`, and attaches `members` stations that are down. Members will order the
    /// domains' messages by `merge`.
    pub(super) fn new(seed: u64, servers: &[ServerPlace], members: usize, merge: Merge) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let lans = servers.iter().map(|it| it.domain + 1).max().unwrap_or(1);
        let trunk =
            |_| Link { delay: Duration::from_micros(random.u64(100..20_000)), ..Link::UNCONGESTED };
        let mut campus = Campus::new(seed, (0..lans).map(trunk));
        let placed: Vec<_> =
            servers.iter().map(|it| campus.place(it.domain, Link::UNCONGESTED)).collect();
        let sites = placed.iter().map(|it| it.address).zip(servers.iter().copied());
        let mut trial = Self {
            group: campus::group(sites),
            members: (0..members)
                .map(|index| campus.place(index % lans, Link::UNCONGESTED))
                .collect(),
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
        let start = || ServerProgram::new(self.now, &self.group, server, self.disks[server].take());
        self.servers[server].program().get_or_insert_with(start);
    }

    /// Kills a server, and returns the content of its disk, from which it will start again.
    pub(super) fn kill_server(&mut self, server: usize) -> &mut Option<Vec<u8>> {
        if let Some(serving) = self.servers[server].program().take() {
            self.disks[server] = serving.disk;
        }
        &mut self.disks[server]
    }

    /// Returns the number of messages that each running server holds, and the most that it has held.
    #[cfg(test)]
    pub(super) fn held(&self) -> Vec<(u64, u64)> {
        let held =
            |it: &Placed<ServerProgram>| it.program().as_ref().map(|it| (it.held(), it.most_held));
        self.servers.iter().filter_map(held).collect()
    }

    /// Starts a member anew at the given server. A member that was running counts as crashed.
    pub(super) fn start_member(&mut self, member: usize, server: usize, workload: Workload) {
        self.kill_member(member);
        let config =
            MemberConfig { merge: self.merge, ..MemberConfig::new(self.random.u64(..), server) };
        *self.members[member].program() =
            Some(MemberProgram::new(self.now, &self.group, config, workload));
    }

    pub(super) fn kill_member(&mut self, member: usize) {
        if let Some(MemberProgram { mut history, .. }) = self.members[member].program().take() {
            if history.ending == Ending::Survived {
                history.ending = Ending::Crashed;
            }
            self.past.push(history);
        }
    }

    /// Returns the histories of the members that are up, and then of those that have crashed.
    pub(super) fn histories(&self) -> Vec<History> {
        let history =
            |it: &Placed<MemberProgram>| it.program().as_ref().map(|it| it.history.clone());
        self.members.iter().filter_map(history).chain(self.past.iter().cloned()).collect()
    }

    fn start_random_member(&mut self, member: usize) {
        let interval = Duration::from_millis(self.random.u64(20..300));
        // The longest messages take long to simulate, so few members send them.
        let longest = if self.random.u8(..100) == 0 { MAX_MESSAGE } else { 8 * MAX_PART };
        let workload = Workload {
            sends: self.now..NEVER,
            interval,
            long_chance: 0.04,
            longest,
            ..Workload::default()
        };
        let server = self.random.usize(..self.servers.len());
        self.start_member(member, server, workload);
    }

    fn random_event(&mut self) {
        let (server, member) =
            (self.random.usize(..self.servers.len()), self.random.usize(..self.members.len()));
        match self.random.u32(..60) {
            0 => drop(self.kill_server(server)),
            1 => {
                if let Some(serving) = &mut *self.servers[server].program() {
                    serving.fatal_write =
                        Some(self.random.f64() * 1.2).map(|part: f64| part.min(1.0));
                }
                self.run_for(STEP);
                self.kill_server(server);
            }
            2 | 3 => self.kill_member(member),
            4..=6 => self.start_random_member(member),
            7 => {
                let all = self
                    .servers
                    .iter()
                    .map(|it| it.address)
                    .chain(self.members.iter().map(|it| it.address));
                self.campus.impairments.borrow_mut().cut_off =
                    all.filter(|_| self.random.u8(..3) == 0).collect();
                // One partition in five outlasts every timeout.
                if self.random.u8(..5) == 0 {
                    self.run_for(Duration::from_secs(9));
                }
            }
            8..=12 => self.campus.impairments.borrow_mut().cut_off.clear(),
            13..=30 => self.start_server(server),
            _ => {}
        }
    }
}

/// Runs one to four domains under loss, duplication, reordering, crashes and partitions, lets them
/// come to rest, and returns the members' histories. Servers that only retransmit may stay dead.
pub(super) fn random_run(seed: u64, merge: Merge) -> Vec<History> {
    let mut random = fastrand::Rng::with_seed(!seed);
    let domains = random.usize(1..=4);
    let count = domains + random.usize(..=2);
    let server = |index| {
        let domain = if index < domains { index } else { random.usize(..domains) };
        ServerPlace { domain, parent: (index > 0).then(|| random.usize(..index)) }
    };
    let servers: Vec<_> = (0..count).map(server).collect();
    let mut trial = Trial::new(seed, &servers, random.usize(3..=6), merge);
    *trial.campus.impairments.borrow_mut() = Impairments {
        loss: 0.01 + 0.14 * random.f64(),
        duplication: 0.1 * random.f64(),
        reordering: 0.2 * random.f64(),
        holding: Duration::from_millis([5, 50, 1500][random.usize(..3)]),
        cut_off: Vec::new(),
    };
    (0..trial.members.len()).for_each(|member| trial.start_random_member(member));
    for _ in 0..FAULTY_STEPS {
        trial.run_for(STEP);
        trial.random_event();
    }
    *trial.campus.impairments.borrow_mut() = Impairments { loss: 0.01, ..Impairments::default() };
    (0..domains).for_each(|server| trial.start_server(server));
    for member in &trial.members {
        member.program().iter_mut().for_each(|it| it.workload.sends.end = trial.now + 10 * STEP);
    }
    trial.run_for(10 * STEP);
    for _ in 0..MOST_RESTING_STEPS {
        if trial.members.iter().all(|it| it.program().iter().all(MemberProgram::is_done)) {
            break;
        }
        trial.run_for(STEP);
    }
    trial.run_for(30 * STEP);
    trial.histories()
}
