//! From a topic to its report, and from a report to text.

use anyhow::Result;

use super::filter::Filter;
use super::listing::Listing;
use crate::control::report::{Entries, Report, Topic};
use crate::status::RouterStatus;
use crate::terminal;

/// The report on `topic`.
pub fn report(topic: Topic, status: RouterStatus<'_>) -> Result<Report> {
    Ok(Report::from(match topic {
        Topic::Interfaces => Entries::Interfaces(Listing::collect(status)?),
        Topic::Groups => Entries::Groups(Listing::collect(status)?),
        Topic::Channels => Entries::Channels(Listing::collect(status)?),
        Topic::Streams => Entries::Streams(Listing::collect(status)?),
        Topic::Repair => Entries::Repair(Listing::collect(status)?),
        Topic::Rtt => Entries::Rtt(Listing::collect(status)?),
        Topic::Priority => Entries::Priority(Listing::collect(status)?),
        Topic::Quality => Entries::Quality(Listing::collect(status)?),
        Topic::Drops => Entries::Drops(Listing::collect(status)?),
        Topic::Maps => Entries::Maps(Listing::collect(status)?),
    }))
}

/// The part of `report` that `filter` keeps, as a table or as JSON.
pub fn render(report: Report, filter: &Filter, as_json: bool) -> Result<String> {
    match report.entries {
        Entries::Interfaces(entries) => render_entries(entries, filter, as_json),
        Entries::Groups(entries) => render_entries(entries, filter, as_json),
        Entries::Channels(entries) => render_entries(entries, filter, as_json),
        Entries::Streams(entries) => render_entries(entries, filter, as_json),
        Entries::Repair(entries) => render_entries(entries, filter, as_json),
        Entries::Rtt(entries) => render_entries(entries, filter, as_json),
        Entries::Priority(entries) => render_entries(entries, filter, as_json),
        Entries::Quality(entries) => render_entries(entries, filter, as_json),
        Entries::Drops(entries) => render_entries(entries, filter, as_json),
        Entries::Maps(entries) => render_entries(entries, filter, as_json),
    }
}

fn render_entries<E: Listing>(entries: Vec<E>, filter: &Filter, as_json: bool) -> Result<String> {
    let had_any = !entries.is_empty();
    let entries = filter.apply(entries);
    if as_json {
        return Ok(serde_json::to_string_pretty(&Report::from(E::wrap(entries)))?);
    }
    if had_any && entries.is_empty() {
        return Ok("nothing matches the filter".into());
    }
    let mut rows = entries.iter().flat_map(E::rows).peekable();
    Ok(if rows.peek().is_none() { E::IF_EMPTY.into() } else { terminal::table(E::HEADINGS, rows) })
}
