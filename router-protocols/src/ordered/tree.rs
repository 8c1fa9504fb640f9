//! The retransmission tree, as it stands with the servers that are alive.

use router_common::units::Time;

use super::group::Group;
use super::limits::DEATH;

#[derive(Debug)]
pub(super) struct Tree {
    own: usize,
    /// When each server was last heard on the group.
    heard: Vec<Time>,
}

impl Tree {
    pub(super) fn new(now: Time, group: &Group, own: usize) -> Self {
        Self { own, heard: vec![now; group.sites().len()] }
    }

    pub(super) fn handle_heartbeat(&mut self, now: Time, server: usize) {
        if let Some(heard) = self.heard.get_mut(server) {
            *heard = now;
        }
    }

    pub(super) fn is_alive(&self, now: Time, server: usize) -> bool {
        server == self.own || now - self.heard[server] <= DEATH
    }

    /// The nearest living ancestor, or else the first living server. It is always an earlier one,
    /// so there is no loop however the servers' views differ.
    pub(super) fn above(&self, now: Time, group: &Group, server: usize) -> Option<usize> {
        let ancestors = std::iter::successors(group.parent_of(server), |&it| group.parent_of(it));
        ancestors.chain(0..server).find(|&it| self.is_alive(now, it))
    }

    /// The neighbour on the way to `target`.
    pub(super) fn towards(&self, now: Time, group: &Group, target: usize) -> usize {
        let above = |server| self.above(now, group, server);
        let mut way_up = std::iter::successors(Some(target), |&it| above(it));
        way_up.find(|&it| above(it) == Some(self.own)).or(above(self.own)).unwrap_or(target)
    }
}
