//! The sending end of a file transfer.

use std::fs::{self, File, Metadata};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use router_common::units::Time;
use router_protocols::Policy;
use router_protocols::priority::{self as protocol, Manifest, SenderConfig, Table};
use tokio::net::UdpSocket;

use super::error::{Error, disk};
use super::hash::hash;
use super::{Member, REPORT_INTERVAL, Rate, SenderStats};
use crate::clock::Clock;
use crate::{Endpoint, socket};

/// The most packets that are sent before the answers are read, and the most answers that are read
/// before sending goes on.
const BURST: usize = 64;

/// How fast a file is sent, and how long its sender stays.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct SenderOptions {
    /// The rate that the fastest receiver may get, counted in whole Ethernet frames.
    pub rate: Rate,
    /// If set, the sender starts once a receiver is there, and stays until this many have the file.
    pub receivers: Option<usize>,
    /// Unless `receivers` is set, the sender stays until nobody has asked for anything for this
    /// long.
    pub linger: Duration,
}

impl SenderOptions {
    /// The options for sending at `rate`, with the defaults for the rest.
    pub fn new(rate: Rate) -> Self {
        Self { rate, receivers: None, linger: Duration::from_secs(2) }
    }
}

/// Sends one file.
#[derive(Debug)]
pub struct Sender {
    endpoint: Endpoint,
    socket: UdpSocket,
    path: PathBuf,
    file: File,
    /// The file's metadata from before it was hashed, against which changes are noticed.
    metadata: Metadata,
    hash: [u8; 32],
    clock: Clock,
    machine: protocol::Sender,
}

impl Sender {
    /// Opens the file and its socket, and reads the whole file once for its hash.
    pub fn open(endpoint: Endpoint, path: &Path, options: SenderOptions) -> Result<Self, Error> {
        let (socket, source) = endpoint.sender().map_err(endpoint.error("send to"))?;
        // Opening a pipe would wait for its writer.
        if !fs::metadata(path).map_err(disk("read", path))?.is_file() {
            return Err(Error::Unsuitable(
                path.into(),
                "is not a regular file; pack it into one, or use `weir pipe`",
            ));
        }
        let file = File::open(path).map_err(disk("read", path))?;
        let metadata = file.metadata().map_err(disk("read", path))?;
        if metadata.len() > Manifest::MAX_SIZE {
            return Err(Error::Unsuitable(path.into(), "is larger than 187 GB; split it"));
        }
        let hash = hash(&file, metadata.len()).map_err(disk("read", path))?;
        let manifest = Manifest {
            name: path.file_name().unwrap_or_default().as_bytes().into(),
            size: metadata.len(),
            hash,
        };
        let SenderOptions { rate, receivers, linger } = options;
        let (tsi, group, table) =
            (socket::random_tsi(), endpoint.group, Table::covering(manifest.packets()));
        let config = SenderConfig {
            tsi,
            source,
            group,
            manifest,
            rate,
            table,
            policy: Policy::Direct,
            receivers,
            linger,
        };
        let machine = protocol::Sender::new(Time::ZERO, config);
        Ok(Self {
            endpoint,
            socket,
            path: path.into(),
            file,
            metadata,
            hash,
            clock: Clock::start(),
            machine,
        })
    }

    /// The file's length in bytes.
    pub fn size(&self) -> u64 {
        self.metadata.len()
    }

    /// The BLAKE3 hash of the file's content.
    pub fn hash(&self) -> [u8; 32] {
        self.hash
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

    async fn send(&mut self, watch: &mut impl FnMut(&SenderStats)) -> Result<(), Error> {
        let mut next_report = Time::ZERO;
        while !self.machine.is_done() {
            if self.clock.now() >= next_report {
                next_report = self.clock.now() + REPORT_INTERVAL;
                self.require_unchanged()?;
                watch(&self.machine.stats());
            }
            // Reading fails if the file has shrunk, and then the change is the error to report.
            self.exchange().await.or_else(|error| self.require_unchanged().and(Err(error)))?;
        }
        self.require_unchanged()
    }

    fn require_unchanged(&self) -> Result<(), Error> {
        let marks = |it: &Metadata| (it.len(), it.mtime(), it.mtime_nsec());
        let now = self.file.metadata().map_err(disk("read", &self.path))?;
        if marks(&now) == marks(&self.metadata) {
            Ok(())
        } else {
            Err(Error::Changed(self.path.clone()))
        }
    }

    /// Sends the packets that are due, and takes the answers that arrive before more are due.
    async fn exchange(&mut self) -> Result<(), Error> {
        let mut is_drained = false;
        for _ in 0..BURST {
            let next = self.machine.poll_transmit(self.clock.now(), |offset, buffer| {
                self.file.read_exact_at(buffer, offset)
            });
            let Some(payload) = next.map_err(disk("read", &self.path))? else {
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
