//! The sending end of a file transfer.

use std::path::Path;
use std::time::Duration;

use router_common::units::Time;
use router_protocols::Policy;
use router_protocols::priority::{self as protocol, Manifest, SenderConfig, Table};
use tokio::net::UdpSocket;

use super::error::Error;
use super::source::Source;
use super::{Key, Member, Omissions, REPORT_INTERVAL, Rate, SenderStats};
use crate::clock::Clock;
use crate::{Endpoint, socket};

/// The most packets that are sent before the answers are read, and the most answers that are read
/// before sending goes on.
const BURST: usize = 64;
/// The most that a sender goes up to when it finds its rate by itself.
const HIGHEST_RATE: Rate = Rate::kbit(10_000_000);

/// How fast a file is sent, and how long its sender stays.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct SenderOptions {
    /// The rate that the fastest receiver may get, counted in whole Ethernet frames.
    pub rate: Rate,
    /// Whether the sender starts slowly once a receiver is there, and speeds up towards `rate` as far
    /// as the network allows. Otherwise it starts at `rate`.
    pub finds_rate: bool,
    /// If set, the sender starts once a receiver is there, and stays until this many have the file or
    /// have failed.
    pub receivers: Option<usize>,
    /// Unless `receivers` is set, the sender stays until nobody has asked for anything for this
    /// long.
    pub linger: Duration,
    /// If set, the offers are signed with this key.
    pub key: Option<Key>,
}

impl SenderOptions {
    /// The options for sending at `rate`, with the defaults for the rest.
    pub fn new(rate: Rate) -> Self {
        Self { rate, finds_rate: false, ..Self::default() }
    }
}

impl Default for SenderOptions {
    /// The options for a sender that finds its rate by itself.
    fn default() -> Self {
        let linger = Duration::from_secs(2);
        Self { rate: HIGHEST_RATE, finds_rate: true, receivers: None, linger, key: None }
    }
}

/// Sends one file, block device or tree.
#[derive(Debug)]
pub struct Sender {
    endpoint: Endpoint,
    socket: UdpSocket,
    source: Source,
    manifest: Manifest,
    clock: Clock,
    machine: protocol::Sender,
}

impl Sender {
    /// Opens the socket and the file, block device or directory at `path`, and reads all of that once
    /// for its hash.
    pub fn open(endpoint: Endpoint, path: &Path, options: SenderOptions) -> Result<Self, Error> {
        Self::open_all(endpoint, &[path], options)
    }

    /// Like [`Self::open`], for any number of files and directories, which are sent as one tree.
    pub fn open_all(
        endpoint: Endpoint,
        paths: &[&Path],
        options: SenderOptions,
    ) -> Result<Self, Error> {
        let (socket, address) = endpoint.sender().map_err(endpoint.error("send to"))?;
        let mut source = Source::open(paths)?;
        let manifest = source.manifest()?;
        let SenderOptions { rate, finds_rate, receivers, linger, key } = options;
        let config = SenderConfig {
            tsi: socket::random_tsi(),
            source: address,
            group: endpoint.group,
            manifest: manifest.clone(),
            rate,
            table: Table::covering(manifest.packets()),
            policy: Policy::Direct,
            receivers,
            linger,
        };
        let machine = protocol::Sender::new(Time::ZERO, config).offering(source.cargo, key);
        let machine = if finds_rate { machine.finding_rate() } else { machine };
        Ok(Self { endpoint, socket, source, manifest, clock: Clock::start(), machine })
    }

    /// How many bytes the transfer has.
    pub fn size(&self) -> u64 {
        self.manifest.size
    }

    /// The BLAKE3 hash of the content. That of a tree covers its names and attributes too.
    pub fn hash(&self) -> [u8; 32] {
        self.manifest.hash
    }

    /// What of a tree will not arrive.
    pub fn omissions(&self) -> &Omissions {
        &self.source.omissions
    }

    /// Whether the source is a block device that is mounted or otherwise in use, and so may change.
    pub fn is_source_in_use(&self) -> bool {
        self.source.is_in_use
    }

    /// What the sender has done so far.
    pub fn stats(&self) -> SenderStats {
        self.machine.stats()
    }

    /// The receivers that the sender has heard of.
    pub fn receivers(&self) -> impl Iterator<Item = &Member> {
        self.machine.members()
    }

    /// Sends the file until the transfer is over, as the options define that. `watch` is called
    /// about ten times a second.
    pub async fn run(&mut self, mut watch: impl FnMut(&SenderStats)) -> Result<(), Error> {
        self.run_watched(|sender| watch(&sender.stats())).await
    }

    /// Like [`Self::run`], but `watch` is given the whole sender.
    pub async fn run_watched(&mut self, mut watch: impl FnMut(&Self)) -> Result<(), Error> {
        let result = self.send(&mut watch).await;
        if result.is_err() {
            self.abort().await;
        }
        result
    }

    /// Tells the receivers that no more will come.
    pub async fn abort(&mut self) {
        self.machine.abort(self.clock.now());
        while !self.machine.is_done() && self.exchange().await.is_ok() {}
    }

    async fn send(&mut self, watch: &mut impl FnMut(&Self)) -> Result<(), Error> {
        let mut next_report = Time::ZERO;
        while !self.machine.is_done() {
            if self.clock.now() >= next_report {
                next_report = self.clock.now() + REPORT_INTERVAL;
                self.source.require_unchanged()?;
                watch(self);
            }
            self.exchange().await?;
        }
        self.source.require_unchanged()
    }

    /// Sends the packets that are due, and takes the answers that arrive before more are due.
    async fn exchange(&mut self) -> Result<(), Error> {
        let mut is_drained = false;
        for _ in 0..BURST {
            let next = self.machine.poll_transmit(self.clock.now(), |offset, buffer| {
                self.source.read_at(buffer, offset)
            });
            let Some(payload) = next? else {
                is_drained = true;
                break;
            };
            let sent = self.socket.send_to(&payload, self.endpoint.group).await;
            if let Some(error) = sent.err().filter(|error| !socket::is_loss(error)) {
                return Err(self.endpoint.error("send to")(error).into());
            }
        }
        tokio::select! {
            biased;
            () = tokio::task::yield_now(), if !is_drained => {}
            _ = self.socket.readable(), if is_drained => {}
            () = self.clock.sleep_until(self.machine.poll_timeout()), if is_drained => {}
        }
        let mut buffer = [0; 2048];
        for _ in 0..BURST {
            let Ok(size) = self.socket.try_recv(&mut buffer) else { break };
            self.machine.handle_packet(self.clock.now(), &buffer[..size]);
        }
        tokio::task::consume_budget().await;
        Ok(())
    }
}
