//! A server, and the file in which a sequence server keeps its rulings.

use std::convert::Infallible;
use std::fs::{self, File};
use std::io::{self, Read, Write as _};
use std::net::SocketAddr;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use router_protocols::frame::DEFAULT_TTL;
use router_protocols::ordered::{self as protocol, Write};

use super::sockets::Sockets;
use super::{Error, Group, Rejected, find};
use crate::ParseError;
use crate::clock::Clock;
use crate::file::parent;

/// The most bytes that are read of a state file. It is several times what a journal can grow to.
const LONGEST_JOURNAL: u64 = 256 << 20;

/// The settings of a server that the group does not define.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ServerOptions {
    /// The file in which a sequence server keeps what it has decided. Other servers do not touch
    /// the file.
    pub state: PathBuf,
    /// The time to live of the server's multicast packets: one more than the routers that they may
    /// cross.
    pub ttl: u8,
}

impl ServerOptions {
    /// The options for keeping the state in the file `state`, with the defaults for the rest.
    pub fn new(state: PathBuf) -> Self {
        Self { state, ttl: DEFAULT_TTL }
    }
}

/// A packet that a server has ignored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Ignored {
    /// Where the packet came from.
    pub from: SocketAddr,
    /// Why the packet does not count as one of the group's.
    pub rejected: Rejected,
    /// For [`Rejected::Malformed`]: what was wrong with the packet.
    pub parse_error: Option<ParseError>,
}

/// One server of a group. It may be ended at any moment, in any way.
#[derive(Debug)]
pub struct Server {
    machine: protocol::Server,
    sockets: Sockets,
    clock: Clock,
    journal: Journal,
}

impl Server {
    /// Opens the sockets and the state of the server that the group calls `name`.
    pub fn open(group: Group, name: &str, options: ServerOptions) -> Result<Self, Error> {
        let own = find(&group, name)?;
        // A second instance of the same server fails to bind here, before it can touch the state.
        let sockets = Sockets::open(&group, group.sites()[own].address, options.ttl)?;
        let (path, clock) = (options.state, Clock::dated());
        let stored = if group.is_sequencer(own) { read(&path) } else { Ok(None) };
        let stored = stored.map_err(|error| Error::Disk(path.clone(), error))?;
        let machine = protocol::Server::new(clock.now(), group, own, stored.as_deref());
        let mut machine = machine.map_err(|error| Error::State(path.clone(), error))?;
        let journal = Journal { path, file: None }.store(writes(&mut machine))?;
        Ok(Self { machine, sockets, clock, journal })
    }

    /// Serves until the future is dropped, and tells `ignored` of each packet that is not the group's.
    pub async fn serve(mut self, mut ignored: impl FnMut(Ignored)) -> Result<Infallible, Error> {
        loop {
            let handle = |from, bytes: &[u8]| {
                if let Err(rejected) = self.machine.handle_packet(self.clock.now(), from, bytes) {
                    let parse_error =
                        self.machine.parse_error().filter(|_| rejected == Rejected::Malformed);
                    ignored(Ignored { from, rejected, parse_error });
                }
            };
            self.sockets.drain(handle).await;
            self.machine.handle_timeout(self.clock.now());
            let writes = writes(&mut self.machine);
            if !writes.is_empty() {
                let path = self.journal.path.clone();
                let stored = tokio::task::spawn_blocking(|| self.journal.store(writes)).await;
                self.journal = stored.map_err(|error| Error::Disk(path, error.into()))??;
            }
            self.sockets.send(std::iter::from_fn(|| self.machine.poll_transmit())).await;
            tokio::select! {
                () = self.sockets.readable() => {}
                () = self.clock.sleep_until(self.machine.poll_timeout()) => {}
            }
        }
    }
}

/// What is wrong with the sequence server's state in the file at `path`, if the file can be read and
/// has a fault. This names the cause of a [`BadJournal::Damaged`](super::BadJournal::Damaged).
pub fn state_fault(path: &Path) -> Option<ParseError> {
    protocol::check_journal(&read(path).ok()??).err()
}

fn writes(machine: &mut protocol::Server) -> Vec<Write> {
    std::iter::from_fn(|| machine.poll_write()).collect()
}

/// The content of the state file at `path`; none if there is no such file, or it is empty.
fn read(path: &Path) -> io::Result<Option<Vec<u8>>> {
    match path.metadata() {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        Ok(metadata) if !metadata.is_file() => {
            return Err(io::Error::other("it is not a plain file"));
        }
        _ => {}
    }
    let mut bytes = Vec::new();
    File::open(path)?.take(LONGEST_JOURNAL).read_to_end(&mut bytes)?;
    Ok(Some(bytes).filter(|bytes| !bytes.is_empty()))
}

/// The file in which a sequence server stores its rulings.
#[derive(Debug)]
struct Journal {
    path: PathBuf,
    /// The open file, from the first [`Write::Replace`] on.
    file: Option<File>,
}

impl Journal {
    fn store(mut self, writes: Vec<Write>) -> Result<Self, Error> {
        match writes.into_iter().try_for_each(|write| self.write(write)) {
            Ok(()) => Ok(self),
            Err(error) => Err(Error::Disk(self.path, error)),
        }
    }

    fn write(&mut self, write: Write) -> io::Result<()> {
        match write {
            Write::Append(bytes) => {
                let file = self.file.as_mut().ok_or(io::ErrorKind::NotFound)?;
                file.write_all(&bytes)?;
                file.sync_data()
            }
            Write::Replace(bytes) => {
                let new = self.path.with_added_extension("weir-new");
                let mut file = File::options()
                    .write(true)
                    .create(true)
                    .truncate(true)
                    .mode(0o600)
                    .open(&new)?;
                file.write_all(&bytes)?;
                file.sync_all()?;
                fs::rename(new, &self.path)?;
                self.file = Some(file);
                File::open(parent(&self.path))?.sync_all()
            }
        }
    }
}
