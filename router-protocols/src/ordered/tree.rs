//! The retransmission tree, as it stands with the servers that are alive.

use router_common::units::Time;

use super::group::Group;
use super::limits::DEATH;

/// One server's view of which servers are alive, and so of the shape of the tree.
#[derive(Debug)]
pub(super) struct Tree {
    /// The index of the server whose view this is.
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

    /// The server above `server`: its nearest living ancestor, or else the first living server. The
    /// result always has a lower index, so no loop forms however much the servers' views differ.
    pub(super) fn above(&self, now: Time, group: &Group, server: usize) -> Option<usize> {
        let ancestors = std::iter::successors(group.parent_of(server), |&it| group.parent_of(it));
        ancestors.chain(0..server).find(|&it| self.is_alive(now, it))
    }

    /// This server's neighbour in the tree on the way to the server `target`.
    pub(super) fn towards(&self, now: Time, group: &Group, target: usize) -> usize {
        let above = |server| self.above(now, group, server);
        let mut way_up = std::iter::successors(Some(target), |&it| above(it));
        way_up.find(|&it| above(it) == Some(self.own)).or(above(self.own)).unwrap_or(target)
    }
}
