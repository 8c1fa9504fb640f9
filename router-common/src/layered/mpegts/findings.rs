//! Keeping the findings about a multiplex, and telling from them why it is not thinned.

use core::time::Duration;

use crate::layered::obstacle::Obstacle;
use crate::maps::layered::mpegts::Findings;
use crate::maps::layered::{Classifier, Track};
use crate::units::Time;
use crate::wire::mpegts::Flaw;

/// How long a finding holds about something that every picture shows.
pub(super) const MEMORY: Duration = Duration::from_secs(2);
/// How long a finding holds about something that only large pictures may show. It is longer than a GOP.
pub(super) const FLAW_MEMORY: Duration = Duration::from_secs(30);

impl Findings {
    /// Whether the stream's last packet, which came `now`, was in a run of MPEG-TS.
    pub(in crate::layered) fn is_current(&self, now: Time) -> bool {
        self.last_seen != Time::ZERO && !now.is_past(self.last_seen, MEMORY)
    }

    /// Whether null packets may be dropped. Like all else they pass until the tables have been read, and
    /// in a multiplex that has only scrambled video.
    #[inline(always)]
    pub(super) fn may_drop_nulls(&self, now: Time) -> bool {
        (self.has_tables != 0) & ((now >= self.scrambled_until) | (now < self.readable_until))
    }

    /// Takes in a picture that can be thinned, of the video with this `index` and `track`.
    #[inline(always)]
    pub(super) fn handle_picture(&mut self, now: Time, index: u8, track: &Track) {
        let (until, forecast) = (now.after(MEMORY), &track.gops.forecast);
        self.readable_until = until;
        if track.can_be_cut(now) {
            self.cuttable_until = until;
        } else if track.gops.lacks_keys() {
            self.refreshing_until = until;
        }
        if index == self.largest || forecast.widest_key_bytes() > self.burst {
            (self.largest, self.burst) = (index, forecast.widest_key_bytes());
            (self.key_bytes, self.gop) = (track.gops.last_key_bytes, forecast.period);
        }
    }

    /// Whether any of the multiplex's videos is scrambled.
    pub(in crate::layered) fn is_scrambled(&self) -> bool {
        self.last_seen < self.scrambled_until
    }

    /// What keeps every video of the multiplex from being cut, if anything does.
    pub(in crate::layered) fn obstacle(&self, classifier: Classifier) -> Option<Obstacle> {
        let holds = |until: Time| self.last_seen < until;
        let has = |flaw: Flaw| holds(self.flawed_until) && self.flaw == flaw as u8;
        let (is_unread, is_uncut) = (!holds(self.readable_until), !holds(self.cuttable_until));
        let obstacles = [
            (has(Flaw::Bundled), Obstacle::Bundles),
            (has(Flaw::Straddling), Obstacle::Straddling),
            (has(Flaw::LongPackets), Obstacle::LongPackets),
            (has(Flaw::Oversize), Obstacle::Oversize),
            (!classifier.rewrites(), Obstacle::NoRewriting),
            (self.has_tables == 0, Obstacle::NoTables),
            (is_unread && self.is_scrambled(), Obstacle::Scrambled),
            (is_unread && holds(self.unaligned_until), Obstacle::Unaligned),
            (is_unread, Obstacle::NoVideo),
            (!classifier.cuts(), Obstacle::Config),
            (is_uncut && holds(self.refreshing_until), Obstacle::IntraRefresh),
            (is_uncut, Obstacle::NoKeyFrames),
        ];
        obstacles.into_iter().find_map(|(holds, obstacle)| holds.then_some(obstacle))
    }
}
