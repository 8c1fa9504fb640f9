//! The topics that can be shown, and the kind of entry that each has.

use clap::ValueEnum;
use serde::{Deserialize, Serialize};

use super::forwarding::{ChannelEntry, DropEntry, GroupEntry, InterfaceEntry, MapEntry};
use super::pgm::{RepairEntry, RttEntry, TransferEntry};
use super::video::{QualityEntry, StreamEntry};

/// The version of all JSON that commands print. Within a version, fields are only ever added.
pub const JSON_VERSION: u32 = 1;

/// The entries of one topic. In JSON it looks like `{"version": 1, "streams": [...]}`.
#[derive(Serialize, Deserialize)]
pub struct Report {
    version: u32,
    #[serde(flatten)]
    pub entries: Entries,
}

impl From<Entries> for Report {
    fn from(entries: Entries) -> Self {
        Self { version: JSON_VERSION, entries }
    }
}

/// One item of a report.
pub trait Entry: Sized {
    /// The topic whose report lists entries of this kind.
    const TOPIC: Topic;

    /// Labels a list of entries with their topic.
    fn wrap(entries: Vec<Self>) -> Entries;
    /// The list in `entries`, unless it belongs to another topic.
    fn of(entries: Entries) -> Option<Vec<Self>>;
}

/// Defines [`Topic`] and [`Entries`] with one variant for each topic, and implements [`Entry`]. The
/// comment of a topic is its help text.
macro_rules! topics {
    ($($(#[$help:meta])* $topic:ident($entry:ty),)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
        #[serde(rename_all = "lowercase")]
        pub enum Topic {
            $($(#[$help])* $topic,)*
        }

        /// A list of entries, labelled with its topic.
        #[derive(Serialize, Deserialize)]
        #[serde(rename_all = "lowercase")]
        pub enum Entries {
            $($topic(Vec<$entry>),)*
        }

        $(impl Entry for $entry {
            const TOPIC: Topic = Topic::$topic;

            fn wrap(entries: Vec<Self>) -> Entries {
                Entries::$topic(entries)
            }

            fn of(entries: Entries) -> Option<Vec<Self>> {
                if let Entries::$topic(entries) = entries { Some(entries) } else { None }
            }
        })*
    };
}

topics! {
    /// Each interface's rate, load and queue
    Interfaces(InterfaceEntry),
    /// Who has joined what
    Groups(GroupEntry),
    /// The rate of all that each source sends to each group, and where it is held back
    Channels(ChannelEntry),
    /// The layers of each stream at each output
    Streams(StreamEntry),
    /// NAKs and repairs of each PGM session at each output
    Repair(RepairEntry),
    /// The round trips of each PGM session
    Rtt(RttEntry),
    /// The limit of each file transfer at each output
    Priority(TransferEntry),
    /// The rate and picture quality of each video flow at each output
    Quality(QualityEntry),
    /// Packets that were not forwarded, by reason
    Drops(DropEntry),
    /// The BPF maps, decoded
    Maps(MapEntry),
}

impl Topic {
    /// The topic's name on the command line.
    pub fn name(self) -> String {
        self.to_possible_value().map(|value| value.get_name().into()).unwrap_or_default()
    }
}
