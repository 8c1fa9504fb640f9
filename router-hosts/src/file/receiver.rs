//! The receiving end of a file transfer.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::time::Duration;

use router_common::units::Time;
use router_protocols::priority::{self as protocol, Event, Manifest, PacketSet};
use tokio::net::UdpSocket;

use super::error::{Error, disk};
use super::hash::hash;
use super::partial::Partial;
use super::target::Target;
use super::{PAYLOAD, Progress, REPORT_INTERVAL};
use crate::clock::Clock;
use crate::{Endpoint, ParseError};

/// The most packets that are read before the timers are looked at.
const BURST: usize = 128;
/// How often the set of received packets is saved. After a `kill -9`, at most this much of the
/// transfer is received again.
const SAVE_INTERVAL: Duration = Duration::from_millis(500);

/// How far a file has come.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Status {
    /// The path that the finished file will have.
    pub path: PathBuf,
    /// The file's length in bytes.
    pub size: u64,
    /// How many bytes of the file have arrived.
    pub bytes: u64,
    /// How many bytes of the file an earlier run had already received.
    pub resumed: u64,
    /// Why the partial download of an earlier run could not be resumed, if there was one.
    pub discarded: Option<ParseError>,
}

/// Receives the first file that is offered in a group. If the receiver is dropped, the packets that
/// have arrived are kept for the next receiver with the same target.
#[derive(Debug)]
pub struct Receiver {
    endpoint: Endpoint,
    target: Target,
    data: UdpSocket,
    feedback: UdpSocket,
    clock: Clock,
    machine: protocol::Receiver,
    partial: Option<Partial>,
    status: Option<Status>,
}

impl Receiver {
    /// Joins the group, and stays a member until the receiver is dropped.
    pub fn join(endpoint: Endpoint, target: Target) -> Result<Self, Error> {
        let data = endpoint.member(endpoint.group.port()).map_err(endpoint.error("join"))?;
        let feedback = endpoint.unicast().map_err(endpoint.error("answer for"))?;
        let address = endpoint.own_address().map_err(endpoint.error("join"))?;
        let machine = protocol::Receiver::new(address, endpoint.group, fastrand::u64(..));
        Ok(Self {
            endpoint,
            target,
            data,
            feedback,
            clock: Clock::start(),
            machine,
            partial: None,
            status: None,
        })
    }

    /// Receives the file, and returns its path once it is whole, checked and in its place. `watch`
    /// is called about ten times a second from the offer on.
    pub async fn run(&mut self, mut watch: impl FnMut(&Status)) -> Result<PathBuf, Error> {
        let result = self.receive(&mut watch).await;
        self.end(if result.is_ok() { Progress::Done } else { Progress::Failed }).await;
        result
    }

    /// What was wrong with the latest packet that was ignored because it could not be read.
    pub fn parse_error(&self) -> Option<ParseError> {
        self.machine.parse_error()
    }

    /// Tells the sender not to wait for this receiver.
    pub async fn give_up(mut self) {
        self.end(Progress::Failed).await;
    }

    async fn end(&mut self, progress: Progress) {
        if !self.machine.progress().is_end() {
            self.machine.set_progress(self.clock.now(), progress);
        }
        while !self.machine.has_said_farewell()
            && self.exchange(self.clock.now() + REPORT_INTERVAL).await.is_ok()
        {}
    }

    async fn receive(&mut self, watch: &mut impl FnMut(&Status)) -> Result<PathBuf, Error> {
        let (mut next_report, mut next_save) = (Time::ZERO, Time::ZERO);
        while self.machine.progress() == Progress::Receiving {
            if let Some(manifest) = self.exchange(next_report).await? {
                self.accept(manifest).await?;
            }
            let (now, is_whole) =
                (self.clock.now(), self.machine.progress() != Progress::Receiving);
            if now < next_report && !is_whole {
                continue;
            }
            next_report = now + REPORT_INTERVAL;
            self.machine.check(now).map_err(Error::Stopped)?;
            let (Some(status), Some(have)) = (&mut self.status, self.machine.have()) else {
                continue;
            };
            status.bytes = bytes_of(have, status.size);
            watch(status);
            if let Some(partial) = self.partial.as_mut().filter(|_| now >= next_save || is_whole) {
                partial.save(have)?;
                next_save = now + SAVE_INTERVAL;
            }
        }
        let path = self.status.as_ref().map(|status| status.path.clone()).unwrap_or_default();
        if let Some(partial) = self.partial.take() {
            let (destination, may_replace) = (path.clone(), self.target.may_replace());
            self.meanwhile(move || partial.finish(&destination, may_replace)).await?;
        }
        Ok(path)
    }

    async fn accept(&mut self, manifest: Manifest) -> Result<(), Error> {
        let (path, size) = (self.target.resolve(&manifest.name)?, manifest.size);
        let (destination, may_replace) = (path.clone(), self.target.may_replace());
        let open = move || {
            if !may_replace && fs::symlink_metadata(&destination).is_ok() {
                require_same(&destination, &manifest)?;
                return Ok((None, PacketSet::full(manifest.packets())));
            }
            Partial::open(&destination, manifest).map(|(partial, have)| (Some(partial), have))
        };
        // Packets are left in the socket meanwhile, since the machine would discard them until it
        // has accepted the file.
        let (partial, have) = joined(tokio::task::spawn_blocking(open).await)?;
        let resumed = bytes_of(&have, size);
        let discarded = partial.as_ref().and_then(|partial| partial.discarded);
        (self.partial, self.status) =
            (partial, Some(Status { path, size, bytes: resumed, resumed, discarded }));
        self.machine.accept(self.clock.now(), have);
        Ok(())
    }

    /// Does slow `work` on another thread, and meanwhile goes on telling the sender that this
    /// receiver is there.
    async fn meanwhile(
        &mut self,
        work: impl FnOnce() -> Result<(), Error> + Send + 'static,
    ) -> Result<(), Error> {
        let mut work = tokio::task::spawn_blocking(work);
        loop {
            let until = self.clock.now() + REPORT_INTERVAL;
            tokio::select! {
                result = &mut work => return joined(result),
                result = self.exchange(until) => drop(result?),
            }
        }
    }

    /// Sends the responses that are due, and takes the packets that arrive before `until` or the
    /// next timer. Returns the file's manifest when it is first offered.
    async fn exchange(&mut self, until: Time) -> Result<Option<Manifest>, Error> {
        while let Some((to, payload)) = self.machine.poll_transmit(self.clock.now()) {
            // A response that cannot be sent is repeated later. If none ever arrives, the transfer
            // fails and says so.
            let _ = self.feedback.send_to(&payload, to).await;
        }
        tokio::select! {
            ready = self.data.readable() => ready.map_err(self.endpoint.error("receive from"))?,
            () = self.clock.sleep_until(self.machine.poll_timeout().map_or(until, |due| due.min(until))) => return Ok(None),
        }
        let mut buffer = [0; 2048];
        for _ in 0..BURST {
            let Ok((size, from)) = self.data.try_recv_from(&mut buffer) else {
                break;
            };
            match self.machine.handle_packet(self.clock.now(), from.ip(), &buffer[..size]) {
                Some(Event::Offered(manifest)) => return Ok(Some(manifest)),
                Some(Event::Data(offset, bytes)) => {
                    // The machine already counts the packet as received. If the write fails, the
                    // partial download is dropped, so that this count is never saved.
                    let Some(mut partial) = self.partial.take() else { continue };
                    partial.write(offset, bytes)?;
                    self.partial = Some(partial);
                }
                None => {}
            }
        }
        // Waiting for a socket that is always ready would let no other task run.
        tokio::task::consume_budget().await;
        Ok(None)
    }
}

impl Drop for Receiver {
    fn drop(&mut self) {
        if let (Some(partial), Some(have)) = (&mut self.partial, self.machine.have()) {
            // If this fails, the set of packets that was saved before is still valid.
            let _ = partial.save(have);
        }
    }
}

/// The result of a blocking task. If the task panicked, the panic goes on in the caller.
fn joined<T>(result: Result<T, tokio::task::JoinError>) -> T {
    result.unwrap_or_else(|error| std::panic::resume_unwind(error.into_panic()))
}

fn bytes_of(have: &PacketSet, size: u64) -> u64 {
    size.saturating_sub(u64::from(have.missing()) * PAYLOAD as u64)
}

/// Succeeds if the file at `path`, which may not be replaced, is the same as the file on offer.
fn require_same(path: &Path, manifest: &Manifest) -> Result<(), Error> {
    let is_as_long =
        fs::symlink_metadata(path).is_ok_and(|it| it.is_file() && it.len() == manifest.size);
    let found =
        || File::open(path).and_then(|file| hash(&file, manifest.size)).map_err(disk("read", path));
    if is_as_long && found()? == manifest.hash {
        return Ok(());
    }
    Err(Error::Unsuitable(
        path.into(),
        "exists, and differs from the file on offer; move it away, or allow replacing it",
    ))
}
