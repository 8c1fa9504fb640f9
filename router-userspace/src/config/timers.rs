//! The timers of IGMP and MLD in an `[[interface]]` table.

use std::ops::RangeInclusive;
use std::time::Duration;

use router_protocols::membership::Timers;
use toml::Spanned;

use super::file;
use super::source::Mistake;
use super::values::Interval;

/// A query states its interval in whole seconds, up to this (RFC 3376 §4.1.7).
const QUERY_INTERVAL: RangeInclusive<Duration> =
    Duration::from_secs(1)..=Duration::from_secs(31_744);
/// An IGMPv2 query states the time for its answer in tenths of a second, in one byte.
const RESPONSE_TIME: RangeInclusive<Duration> =
    Duration::from_millis(100)..=Duration::from_secs(25);
/// Each of the two queries after a leave gets two fifths of this as its response time.
const LEAVE_TIME: RangeInclusive<Duration> = Duration::from_millis(250)..=Duration::from_secs(60);

pub(super) fn check(table: &file::Interface) -> Result<Timers, Mistake> {
    let mut timers = Timers::default();
    timers.query_interval =
        within(&table.query_interval, QUERY_INTERVAL)?.unwrap_or(timers.query_interval);
    timers.leave_time = within(&table.leave_time, LEAVE_TIME)?.unwrap_or(timers.leave_time);
    let usual = timers.response_time.min(timers.query_interval / 2);
    timers.response_time = within(&table.response_time, RESPONSE_TIME)?.unwrap_or(usual);
    match &table.response_time {
        Some(time) if timers.response_time >= timers.query_interval => {
            let interval = humantime::format_duration(timers.query_interval);
            let problem =
                format!("hosts have to answer before the next query; use less than {interval}");
            Err(Mistake::at(time, problem))
        }
        _ => Ok(timers),
    }
}

fn within(
    time: &Option<Spanned<Interval>>,
    range: RangeInclusive<Duration>,
) -> Result<Option<Duration>, Mistake> {
    match time {
        Some(time) if !range.contains(&time.get_ref().0) => {
            let (least, most) = (range.start(), range.end());
            Err(Mistake::at(time, format!("this time is out of range; use {least:?} to {most:?}")))
        }
        _ => Ok(time.as_ref().map(|it| it.get_ref().0)),
    }
}
