//! What a file's sender is told to do, and what it reports.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use router_common::repair::Tsi;
use router_common::units::Rate;

use super::offer::Manifest;
use super::table::Table;
use crate::Policy;

/// A file to send, and how to send it.
#[derive(Clone, Debug)]
pub struct SenderConfig {
    /// The identifier of the PGM session, which should be random.
    pub tsi: Tsi,
    /// The sender's address.
    pub source: IpAddr,
    /// The group's address, and the port that serves for both UDP and PGM.
    pub group: SocketAddr,
    /// The name, size and hash of the file.
    pub manifest: Manifest,
    /// The nominal rate: what the fastest receiver may get.
    pub rate: Rate,
    /// The table that gives each packet its priority.
    pub table: Table,
    /// How rates and repair rounds are chosen. Under `stepwise`, each round holds every packet that
    /// any receiver lacks.
    pub policy: Policy,
    /// If set, the sender stays until this many receivers have the file or have failed, however long
    /// nobody asks for anything.
    pub receivers: Option<usize>,
    /// Unless `receivers` is set, the sender stays until nobody has asked for anything for this
    /// long.
    pub linger: Duration,
}

/// What a sender has done.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct SenderStats {
    /// How many packets of the first pass have been sent.
    pub packets: u64,
    /// How many packets have been sent in all repair rounds.
    pub repairs: u64,
    /// How many repair rounds have begun.
    pub rounds: u32,
    /// How many packets were asked for at the last poll, and have not been sent since.
    pub wanted: u64,
    /// How many packets are still to be sent, as far as the sender knows. Unlike `wanted`, this counts
    /// the first pass, and holds during a poll.
    pub remaining: u64,
    /// The rate at which the sender is sending now.
    pub rate: Rate,
    /// How many receivers the sender has heard of.
    pub receivers: usize,
    /// How many receivers have the whole file.
    pub done: usize,
}
