//! A group in which every member may send, and all deliver the same messages in the same order.
//!
//! A [`Group`] names its servers. Each of those runs a [`Server`], and any number of hosts a
//! [`Member`]. The example `counter` has all of them in one program.
//!
//! ```no_run
//! use router_hosts::ordered::{Error, Group, Member, MemberOptions};
//!
//! # async fn example(group: Group) -> Result<(), Error> {
//! let mut member = Member::join(group, &MemberOptions::default())?;
//! member.sender().send("hello").await?;
//! loop {
//!     println!("{:?}", member.recv().await?.bytes);
//! }
//! # }
//! ```

mod member;
mod queue;
mod server;
mod sockets;

use std::io;
use std::path::PathBuf;

pub use router_protocols::ordered::{
    BadGroup, BadJournal, Behind, Delivery, Group, MAX_MESSAGE, MAX_PART, Rejected, Round, Site,
    Trouble,
};

pub use self::member::{Member, MemberOptions, Sender, Status};
pub use self::server::{Ignored, Server, ServerOptions, state_fault};
use crate::SocketError;

/// Why a member or a server cannot go on.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A socket has failed.
    #[error(transparent)]
    Socket(#[from] SocketError),
    /// The member needs a message that no server holds any more.
    #[error(transparent)]
    Behind(#[from] Behind),
    /// A message has this many bytes, which is more than [`MAX_MESSAGE`].
    #[error("a message of {0} bytes is too long; split it into parts of up to {MAX_MESSAGE}")]
    TooLong(usize),
    /// The member has left the group or has failed. [`Member::recv`] has returned the reason.
    #[error("the member is no longer in the group")]
    Left,
    /// No server of the group has the given name.
    #[error("the group has no server named {0:?}")]
    NoSuchServer(String),
    /// The file with a sequence server's state cannot be read or written.
    #[error("cannot keep the sequence server's state in {}", .0.display())]
    Disk(PathBuf, #[source] io::Error),
    /// The content of the file is not a state that this sequence server can use.
    #[error("cannot use {}", .0.display())]
    State(PathBuf, #[source] BadJournal),
    /// A message has this many bytes, and a node of release 0.1.0 is in the group.
    #[error(
        "a message of {0} bytes is too long for a node of weir 0.1.0 in the group; upgrade that, or split the message into parts of up to {MAX_PART}"
    )]
    OldRelease(usize),
}

/// The index of the server called `name`.
fn find(group: &Group, name: &str) -> Result<usize, Error> {
    let index = group.sites().iter().position(|site| site.name == name);
    index.ok_or_else(|| Error::NoSuchServer(name.into()))
}
