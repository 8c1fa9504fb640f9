//! Carrying out what the state machines ask for.

use anyhow::{Context, Result};
use router_common::interface::Interface;
use router_common::layered::{GateKey, StreamKey};
use router_common::repair::{BranchKey, Tsi};
use router_protocols::layered::{Cause, Decision};
use router_protocols::router::Action;
use tracing::debug;

use super::Router;
use crate::decisions;

impl Router {
    /// Carries out all that the state machines ask for.
    pub(super) fn act(&mut self) {
        while let Some(action) = self.control.poll_action() {
            let result = self.carry_out(action);
            self.warn_of(result);
        }
    }

    fn carry_out(&mut self, action: Action) -> Result<()> {
        match action {
            Action::Transmit(slot, frame) => {
                // Control messages are repeated, so one that a full or dead link drops is no trouble.
                if let Err(error) = self.sockets.send_frame(slot, &frame) {
                    debug!("cannot send on {}: {error}", self.name(slot));
                }
            }
            Action::Unicast(to, payload) => {
                let sent = self.sockets.send_unicast(to, &payload);
                sent.with_context(|| format!("cannot signal to {to}; add a route to it"))?;
            }
            Action::SetRoutes(group, routes) => {
                self.routes.set(&mut self.plane.maps, group, routes)?;
            }
            Action::SetLink(slot, link) => {
                let is_crowded = (self.crowded[0] | self.crowded[1]).contains(slot).into();
                if let Some(&entry) = self.entries.get(&slot) {
                    self.plane
                        .maps
                        .interfaces
                        .set(slot, Interface { link, is_crowded, ..entry })?;
                }
            }
            Action::SetLimit(gate, limit) => {
                self.plane
                    .maps
                    .limits
                    .set(gate, limit)
                    .context("too many streams to thin them all")?;
            }
            Action::RemoveGate(gate) => {
                self.plane.maps.gates.remove(gate);
                self.plane.maps.limits.remove(gate);
            }
            Action::RemoveStream(stream) => self.plane.maps.streams.remove(stream),
            Action::SetUpRtt(tsi, rtt) => {
                self.plane.maps.up_rtts.set(tsi, rtt).context("too many PGM sessions")?;
            }
            Action::SetAllowance(key, allowance) => {
                self.note_limit(key, allowance.limit);
                self.plane
                    .maps
                    .allowances
                    .set(key, allowance)
                    .context("too many file transfers")?;
            }
            Action::SetNeed(key, need) => {
                self.plane.maps.needs.set(key, *need).context("too many file transfers")?;
            }
            Action::RemoveSession(tsi) => self.remove_session(tsi),
            Action::RemoveAccount(key) => self.plane.maps.accounts.remove(key),
            Action::Report(Decision { gate, from, to, cause }) => {
                let action =
                    if to > from { decisions::Action::Add } else { decisions::Action::Drop };
                self.note(action, gate, [from.0.into(), to.0.into()], cause);
            }
        }
        Ok(())
    }

    pub(super) fn remove_session(&mut self, tsi: Tsi) {
        if self.plane.maps.sessions.get(tsi).is_some_and(|session| session.mark.table != 0) {
            self.plane.maps.needs.retain(|key| key.branch.tsi != tsi);
        }
        self.plane.maps.sessions.remove(tsi);
        self.plane.maps.up_rtts.remove(tsi);
        for key in self.config.slots().map(|(slot, _)| BranchKey::new(tsi, slot)) {
            self.plane.maps.branches.remove(key);
            self.plane.maps.allowances.remove(key);
        }
    }

    fn note(&mut self, action: decisions::Action, gate: GateKey, change: [u64; 2], cause: Cause) {
        let (Some(name), Some(link)) =
            (self.config.name(gate.slot), self.control.layered.monitor(gate.slot))
        else {
            return;
        };
        let capacity = link.capacity().map(|rate| format!(" of {rate}")).unwrap_or_default();
        let link = format!("load {}{capacity}, queue {} bytes", link.load(), link.queue());
        self.journal.record(action, (gate.stream, name), change, cause, &link);
    }

    /// Notes the limit that a file is about to get, if that is a change.
    fn note_limit(&mut self, key: BranchKey, limit: u32) -> Option<()> {
        let branch = self.control.priority.transfers().get(&key.tsi)?.branches.get(&key.slot)?;
        let cause = branch.cause();
        let session = self.plane.maps.sessions.get(key.tsi)?;
        let before = self.plane.maps.allowances.get(key).map_or(session.mark.table, |it| it.limit);
        let gate =
            GateKey::new(StreamKey::new(session.source, session.group, session.udp_port), key.slot);
        let rates = [before, limit].map(|it| session.mark.rate_at(it).0);
        (before != limit).then(|| self.note(decisions::Action::Limit, gate, rates, cause))
    }
}
