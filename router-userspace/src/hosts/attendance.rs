//! What a sender tells its user about its receivers, as it learns of it.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use router_hosts::file::{Member, Progress};
use tracing::{info, warn};

use crate::terminal;

/// Receivers that are missing are mentioned once none has come for this long.
const PATIENCE: Duration = Duration::from_secs(2);

/// Remembers what has been said about each receiver.
pub struct Attendance {
    /// Each receiver as it was last seen, by its ID.
    known: BTreeMap<u64, Member>,
    /// When to say that receivers are missing, unless that has been said since the last one came.
    reminder: Option<Instant>,
}

/// What has happened since the last update.
#[derive(Default)]
pub struct News {
    changed: Vec<Member>,
    /// How many receivers have come, and how many are waited for, if it is time to say so.
    shortfall: Option<(usize, usize)>,
}

impl Attendance {
    pub fn new() -> Self {
        Self { known: BTreeMap::new(), reminder: Some(Instant::now() + PATIENCE) }
    }

    /// Takes the present `members` of a sender that waits for `wanted` of them.
    pub fn update<'a>(&mut self, members: impl Iterator<Item = &'a Member>, wanted: usize) -> News {
        let mut news = News::default();
        for &member in members {
            let state = |it: Member| (it.progress.is_end(), it.is_silent);
            let before = self.known.insert(member.id, member);
            if before.is_none() {
                self.reminder = Some(Instant::now() + PATIENCE);
            }
            if before.map(state).unwrap_or_default() != state(member) {
                news.changed.push(member);
            }
        }
        news.changed.sort_by_key(|member| member.after);
        if self.reminder.take_if(|due| *due <= Instant::now()).is_some() {
            let has_come = |it: &&Member| it.progress != Progress::Failed && !it.is_silent;
            let count = self.known.values().filter(has_come).count();
            news.shortfall = (count < wanted).then_some((count, wanted));
        }
        news
    }

    /// Tells the last news, and lists the `members` that have not ended.
    pub fn close<'a>(mut self, members: impl Iterator<Item = &'a Member>) {
        self.update(members, 0).tell();
        self.known.values().filter(|it| !it.progress.is_end()).for_each(list);
    }
}

impl News {
    pub fn is_empty(&self) -> bool {
        self.changed.is_empty() && self.shortfall.is_none()
    }

    /// Lists the receivers that have ended on stdout, and logs the rest.
    pub fn tell(&self) {
        for member @ Member { address, .. } in &self.changed {
            if member.progress.is_end() {
                list(member);
            } else if member.is_silent {
                warn!("{address} has stopped answering; waiting a while for it");
            } else {
                info!("{address} answers again");
            }
        }
        match self.shortfall {
            Some((0, _)) => info!("nobody is listening yet; waiting for receivers"),
            Some((count, wanted)) => {
                info!("{count} of {wanted} receivers are here; waiting for the rest");
            }
            None => {}
        }
    }
}

fn list(Member { address, progress, failure, is_silent, after, .. }: &Member) {
    let seconds = after.as_secs_f64();
    let line = match (progress, failure) {
        (Progress::Done, _) => format!("{address} finished after {seconds:.2} s"),
        (Progress::Failed, Some(why)) => format!("{address} gave up after {seconds:.2} s: {why}"),
        (Progress::Failed, None) => format!("{address} gave up after {seconds:.2} s"),
        _ if *is_silent => format!("{address} did not finish: it has stopped answering"),
        _ => format!("{address} did not finish"),
    };
    // A list that nobody reads is no reason to let the other receivers down.
    let _ = terminal::print(&line);
}
