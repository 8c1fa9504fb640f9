//! What all nodes of a group have to agree on, and the envelope that checks that they do.

use std::fmt;
use std::net::SocketAddr;

use router_common::layered::SIGNALLING_MAGIC;

use super::limits::MAX_PART;
use super::packet::Packet;
use crate::parse::{Format, ParseError, Reader, TRUNCATED};
use crate::signing::{Signer, TAG};

const VERSION: u8 = 1;
/// The kind that marks a packet of `ordered`. Kinds 1 to 4 are those of layer signalling and
/// `quality`.
const KIND: u8 = 5;
const MOST_DOMAINS: usize = 32;
pub(super) const MOST_SERVERS: usize = 256;

/// One server of a group. Every server retransmits lost messages. The first server of each domain
/// is also that domain's sequence server, which issues its numbers.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Site {
    /// The server's name, which no other server of the group has.
    pub name: String,
    /// The address and port at which the server listens.
    pub address: SocketAddr,
    /// The name of the domain that the server belongs to.
    pub domain: String,
    /// The name of the server above this one in the tree, which must be listed earlier. The default
    /// is the first server of the same domain, or for that server itself the first of the group.
    pub parent: Option<String>,
}

/// Why a list of servers makes no group.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{problem}")]
pub struct BadGroup {
    /// The index of the server at fault.
    pub server: usize,
    problem: String,
}

/// Why a packet was ignored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Rejected {
    /// The packet cannot be read as one of this protocol and version.
    #[error("are not of this version of `weir ordered`; give the group a port of its own")]
    Malformed,
    /// The packet's sender lists other servers for the group, or only one of the two ends has a
    /// key.
    #[error("come from another group file; give every node the same one")]
    OtherGroup,
    /// The packet's keyed hash is wrong, so its sender has another key.
    #[error("have another key; give every node the same one")]
    WrongKey,
}

/// A packet that was ignored: why, and if it could not be read, what was wrong with it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Refusal {
    pub(super) rejected: Rejected,
    pub(super) cause: Option<ParseError>,
}

impl From<Rejected> for Refusal {
    fn from(rejected: Rejected) -> Self {
        Self { rejected, cause: None }
    }
}

impl From<ParseError> for Refusal {
    fn from(cause: ParseError) -> Self {
        Self { rejected: Rejected::Malformed, cause: Some(cause) }
    }
}

/// What defines a group: its multicast address, its servers, and perhaps a key.
#[derive(Clone)]
pub struct Group {
    address: SocketAddr,
    sites: Vec<Site>,
    /// For each server, the index of its domain.
    domains: Vec<usize>,
    /// For each server, the index of the server above it in the tree.
    parents: Vec<Option<usize>>,
    /// For each domain, the index of its sequence server.
    sequencers: Vec<usize>,
    /// A hash over the address and the servers, by which nodes notice that they disagree on those.
    fingerprint: [u8; 4],
    key: Option<Signer>,
}

impl fmt::Debug for Group {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut group = f.debug_struct("Group");
        group.field("address", &self.address).field("sites", &self.sites).finish_non_exhaustive()
    }
}

impl Group {
    /// A group that anybody on the network can join.
    pub fn new(address: SocketAddr, sites: Vec<Site>) -> Result<Self, BadGroup> {
        let (mut domains, mut parents, mut sequencers) = (Vec::new(), Vec::new(), Vec::new());
        let mut hasher = blake3::Hasher::new();
        for (index, site) in sites.iter().enumerate() {
            let (earlier, fail) = (&sites[..index], |problem| BadGroup { server: index, problem });
            if earlier.iter().any(|it| it.name == site.name || it.address == site.address) {
                let problem =
                    "an earlier server has the same name, or address and port; change one";
                return Err(fail(problem.into()));
            }
            if site.address.is_ipv6() != address.is_ipv6() {
                return Err(fail(
                    "this server and the group mix IPv4 and IPv6; use one family".into(),
                ));
            }
            let first = earlier.iter().position(|it| it.domain == site.domain);
            domains.push(first.map_or(sequencers.len(), |first| domains[first]));
            sequencers.extend(first.is_none().then_some(index));
            if index >= MOST_SERVERS || sequencers.len() > MOST_DOMAINS {
                return Err(fail(format!(
                    "a group has at most {MOST_SERVERS} servers in {MOST_DOMAINS} domains; split it"
                )));
            }
            parents.push(match &site.parent {
                None => first.or((index > 0).then_some(0)),
                Some(name) => {
                    Some(earlier.iter().position(|it| it.name == *name).ok_or_else(|| {
                        fail(format!(
                            "no earlier server is named {name:?}; list a parent before its children"
                        ))
                    })?)
                }
            });
            let parent = parents[index].unwrap_or(index);
            hasher.update(format!("{} {} {parent}\n", site.address, domains[index]).as_bytes());
        }
        if sites.is_empty() {
            return Err(BadGroup { server: 0, problem: "a group needs a server; add one".into() });
        }
        let hash = hasher.update(address.to_string().as_bytes()).finalize();
        let fingerprint = std::array::from_fn(|index| hash.as_bytes()[index]);
        Ok(Self { address, sites, domains, parents, sequencers, fingerprint, key: None })
    }

    /// Closes the group to all who do not know `secret`. Packets are then authenticated, but not
    /// encrypted.
    #[must_use]
    pub fn with_key(self, secret: &[u8]) -> Self {
        Self { key: Some(Signer::new("weir ordered 1", secret)), ..self }
    }

    /// The multicast address and port.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// The group's servers, in the order of their indexes.
    pub fn sites(&self) -> &[Site] {
        &self.sites
    }

    /// Whether the server with this index issues numbers, and so has state to keep.
    pub fn is_sequencer(&self, server: usize) -> bool {
        self.sequencers.contains(&server)
    }

    /// The sequence server of the domain with this index.
    pub fn sequencer(&self, domain: usize) -> &Site {
        &self.sites[self.sequencers[domain]]
    }

    pub(super) fn sequencers(&self) -> &[usize] {
        &self.sequencers
    }

    pub(super) fn domain_of(&self, server: usize) -> usize {
        self.domains[server]
    }

    pub(super) fn parent_of(&self, server: usize) -> Option<usize> {
        self.parents[server]
    }

    /// The bytes that every packet of the group starts with.
    fn header(&self) -> [u8; 11] {
        let ([a, b, c, d], [e, f, g, h]) = (SIGNALLING_MAGIC, self.fingerprint);
        [a, b, c, d, VERSION, KIND, self.key.is_some().into(), e, f, g, h]
    }

    /// Puts `packet` into the group's envelope: the header before it, and with a key, a keyed hash
    /// after it.
    ///
    /// ```text
    /// | "weir" | version | kind | 1 with a key | fingerprint (4) | packet ... | keyed hash (16) |
    /// ```
    pub(super) fn seal(&self, packet: &Packet) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(MAX_PART + 64);
        bytes.extend(self.header());
        packet.encode(&mut bytes);
        if let Some(key) = &self.key {
            key.sign(&mut bytes);
        }
        bytes
    }

    /// Checks the envelope of a UDP payload, and reads the packet in it.
    pub(super) fn open(&self, bytes: &[u8]) -> Result<Packet, Refusal> {
        let mut reader = Reader::new(Format::Ordered, bytes);
        reader.preamble(VERSION)?;
        reader.expect("kind", &[KIND], "is that of another of weir's protocols")?;
        let mut body = bytes.strip_prefix(&self.header()).ok_or(Rejected::OtherGroup)?;
        if let Some(key) = &self.key {
            (body, _) = body.split_last_chunk::<TAG>().ok_or(reader.error("tag", TRUNCATED))?;
            if !key.has_signed(bytes) {
                return Err(Rejected::WrongKey.into());
            }
        }
        Ok(Packet::parse(body, self.sequencers.len())?)
    }
}
