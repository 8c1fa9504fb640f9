//! The receiving end of a file transfer.

use std::net::IpAddr;
use std::path::PathBuf;
use std::time::Duration;

use router_common::units::Time;
use router_protocols::priority::{self as protocol, Event, Manifest, PacketSet};
use tokio::net::UdpSocket;

use super::error::Error;
use super::omissions::Omissions;
use super::partial::{Download, Partial};
use super::record::fault;
use super::target::Target;
use super::{Distrust, Failure, PAYLOAD, Progress, REPORT_INTERVAL, Trust};
use crate::clock::{Clock, PauseDetector};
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
    /// The download that has been accepted, and how far it has come.
    accepted: Option<(Download, Status)>,
    omissions: Omissions,
}

impl Receiver {
    /// Joins the group, and stays a member until the receiver is dropped.
    pub fn join(endpoint: Endpoint, target: Target) -> Result<Self, Error> {
        Self::join_trusting(endpoint, target, Trust::default())
    }

    /// Like [`Self::join`], for a receiver that ignores the offers which `trust` does not allow.
    pub fn join_trusting(endpoint: Endpoint, target: Target, trust: Trust) -> Result<Self, Error> {
        let data = endpoint.member(endpoint.group.port()).map_err(endpoint.error("join"))?;
        let feedback = endpoint.unicast().map_err(endpoint.error("answer for"))?;
        let address = endpoint.own_address().map_err(endpoint.error("join"))?;
        let machine = protocol::Receiver::new(address, endpoint.group, crate::socket::random_id())
            .trusting(trust);
        Ok(Self {
            endpoint,
            target,
            data,
            feedback,
            clock: Clock::start(),
            machine,
            partial: None,
            accepted: None,
            omissions: Omissions::default(),
        })
    }

    /// Receives the file, and returns its path once it is whole, checked and in its place. `watch`
    /// is called about ten times a second from the offer on.
    pub async fn run(&mut self, mut watch: impl FnMut(&Status)) -> Result<PathBuf, Error> {
        self.run_watched(|receiver| receiver.status().into_iter().for_each(&mut watch)).await
    }

    /// Like [`Self::run`], but `watch` is given the whole receiver, and is called before the offer too.
    pub async fn run_watched(&mut self, mut watch: impl FnMut(&Self)) -> Result<PathBuf, Error> {
        let result = self.receive(&mut watch).await;
        self.end(result.as_ref().err().map(Error::failure)).await;
        result
    }

    /// How far the file has come, once one has been accepted.
    pub fn status(&self) -> Option<&Status> {
        self.accepted.as_ref().map(|(_, status)| status)
    }

    /// The sender of the latest offer that was ignored for lack of trust, and the reason.
    pub fn distrusted(&self) -> Option<(IpAddr, Distrust)> {
        self.machine.distrusted()
    }

    /// What has been left out of a tree, once that is in place.
    pub fn omissions(&self) -> &Omissions {
        &self.omissions
    }

    /// What was wrong with the latest packet that was ignored because it could not be read.
    pub fn parse_error(&self) -> Option<ParseError> {
        self.machine.parse_error()
    }

    /// Tells the sender that this receiver has been interrupted.
    pub async fn give_up(self) {
        self.give_up_for(Failure::Interrupted).await;
    }

    /// Tells the sender not to wait for this receiver, and why.
    pub async fn give_up_for(mut self, failure: Failure) {
        self.end(Some(failure)).await;
    }

    async fn end(&mut self, failure: Option<Failure>) {
        match failure {
            _ if self.machine.progress().is_end() => {}
            Some(failure) => self.machine.fail(self.clock.now(), failure),
            None => self.machine.set_progress(self.clock.now(), Progress::Done),
        }
        while !self.machine.has_said_farewell()
            && self.exchange(self.clock.now() + REPORT_INTERVAL).await.is_ok()
        {}
    }

    async fn receive(&mut self, watch: &mut impl FnMut(&Self)) -> Result<PathBuf, Error> {
        loop {
            self.collect(watch).await?;
            let checked = match self.partial.take() {
                Some(partial) => self.meanwhile(|| partial.finish()).await,
                None => Ok(Omissions::default()),
            };
            match (checked, &self.accepted) {
                // The fault may well lie in what the earlier run has left, which is gone now.
                (Err(Error::Mismatch), Some((download, status)))
                    if status.resumed > 0 && status.discarded.is_none() =>
                {
                    let discarded = fault("content", "does not have the sender's hash");
                    self.accept(download.clone(), Some(discarded)).await?;
                }
                (checked, _) => {
                    self.omissions = checked?;
                    return Ok(self.status().map(|status| status.path.clone()).unwrap_or_default());
                }
            }
        }
    }

    /// Waits for an offer, and takes packets until none is missing.
    async fn collect(&mut self, watch: &mut impl FnMut(&Self)) -> Result<(), Error> {
        let (mut next_report, mut next_save) = (Time::ZERO, Time::ZERO);
        let mut pauses = PauseDetector::new(self.clock.now(), REPORT_INTERVAL);
        while !self.machine.is_complete() {
            if let Some(manifest) = self.exchange(next_report).await? {
                self.accept(Download::new(&self.target, manifest, self.machine.cargo())?, None)
                    .await?;
            }
            let (now, is_complete) = (self.clock.now(), self.machine.is_complete());
            if pauses.has_paused(now) {
                self.machine.handle_pause(now);
            }
            if now < next_report && !is_complete {
                continue;
            }
            next_report = now + REPORT_INTERVAL;
            self.machine.check(now).map_err(Error::Stopped)?;
            if let (Some((_, status)), Some(have)) = (&mut self.accepted, self.machine.have()) {
                status.bytes = bytes_of(have, status.size);
                if let Some(partial) =
                    self.partial.as_mut().filter(|_| now >= next_save || is_complete)
                {
                    partial.save(have)?;
                    next_save = now + SAVE_INTERVAL;
                }
            }
            watch(self);
        }
        Ok(())
    }

    /// Opens `download`. `discarded` says why it is begun anew, if it is.
    async fn accept(
        &mut self,
        download: Download,
        discarded: Option<ParseError>,
    ) -> Result<(), Error> {
        // Packets are left in the socket meanwhile, since the machine would discard them until it
        // has accepted the file.
        let opening = download.clone();
        let (partial, have) = joined(tokio::task::spawn_blocking(|| opening.open()).await)?;
        let (path, size) = (download.path.clone(), download.manifest.size);
        let resumed = bytes_of(&have, size);
        let discarded = discarded.or(partial.as_ref().and_then(Partial::discarded));
        let status = Status { path, size, bytes: resumed, resumed, discarded };
        (self.partial, self.accepted) = (partial, Some((download, status)));
        self.machine.accept(self.clock.now(), have);
        Ok(())
    }

    /// Does slow `work` on another thread, and meanwhile goes on telling the sender that this
    /// receiver is there.
    async fn meanwhile<T: Send + 'static>(
        &mut self,
        work: impl FnOnce() -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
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
