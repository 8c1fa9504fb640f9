//! Rates, times and sizes, with their units.

use std::time::Duration;

use router_common::units::Rate;
use router_protocols::link::Buffer;

const MAX_BUFFER_BYTES: f64 = 1e9;
const MAX_BUFFER_TIME: Duration = Duration::from_secs(60);

/// Splits "1.5 Mbit" into 1.5 and "mbit".
fn quantity(text: &str) -> Option<(f64, String)> {
    let (number, unit) = text.split_at(text.find(char::is_alphabetic)?);
    let number: f64 = number.trim().parse().ok()?;
    Some((number, unit.trim().to_lowercase()))
}

/// Parses a rate in the units of `tc`, such as "1100kbit".
pub fn rate(text: &str) -> Result<Rate, String> {
    let unknown = || format!("{text:?} is not a rate; write it like \"1100kbit\" or \"2.5mbit\"");
    let (number, unit) = quantity(text).ok_or_else(unknown)?;
    if let Some(prefix) = unit.strip_suffix("bps").or(unit.strip_suffix("b/s")) {
        return Err(format!(
            "{text:?} is bytes to tc and bits to most people; \
             write \"{number}{prefix}bit\" for bits, or \"{}{prefix}bit\" for bytes",
            number * 8.0
        ));
    }
    let factor = match unit.trim_end_matches("/s").trim_end_matches('s') {
        "bit" => 1.0,
        "kbit" => 1e3,
        "mbit" => 1e6,
        "gbit" => 1e9,
        "kibit" => 1024.0,
        "mibit" => 1024_f64.powi(2),
        "gibit" => 1024_f64.powi(3),
        _ => return Err(unknown()),
    };
    match (number * factor).round() {
        bits @ 1e3..=1e12 => Ok(Rate(bits as u64)),
        _ => Err(format!("the rate {text:?} is out of range; use 1kbit to 1000gbit")),
    }
}

pub(super) fn buffer(text: &str) -> Result<Buffer, String> {
    let unknown = || {
        format!(
            "{text:?} is not a buffer size; write a time up to a minute (\"500ms\"), \
             packets (\"20p\") or bytes (\"64kb\")"
        )
    };
    let (number, unit) = quantity(text).filter(|&(number, _)| number > 0.0).ok_or_else(unknown)?;
    let time = |seconds: f64| {
        Duration::try_from_secs_f64(seconds).ok().filter(|it| *it <= MAX_BUFFER_TIME)
    };
    let size = |size: f64| (1.0..=MAX_BUFFER_BYTES).contains(&size).then_some(size as u32);
    match unit.as_str() {
        "s" | "sec" => time(number).map(Buffer::Time),
        "ms" | "msec" => time(number / 1e3).map(Buffer::Time),
        "us" | "usec" => time(number / 1e6).map(Buffer::Time),
        "p" | "packets" if number.fract() == 0.0 && number <= 1e6 => {
            size(number).map(Buffer::Packets)
        }
        "b" | "bytes" => size(number).map(Buffer::Bytes),
        "k" | "kb" | "kib" => size(number * 1024.0).map(Buffer::Bytes),
        "mb" | "mib" => size(number * 1024.0 * 1024.0).map(Buffer::Bytes),
        _ => None,
    }
    .ok_or_else(unknown)
}

pub fn duration(text: &str) -> Result<Duration, String> {
    let duration =
        humantime::parse_duration(text).ok().filter(|it| *it >= Duration::from_millis(10));
    duration.ok_or_else(|| {
        format!("{text:?} is not a time of 10ms or more; write it like \"500ms\" or \"2min\"")
    })
}

/// Parses an amount of memory, such as "16mb", into bytes.
pub fn size(text: &str) -> Result<usize, String> {
    match buffer(text) {
        Ok(Buffer::Bytes(bytes)) => Ok(bytes as usize),
        _ if text == "0" => Ok(0),
        _ => {
            Err(format!("{text:?} is not a size up to 950mb; write it like \"512kb\" or \"16mb\""))
        }
    }
}

/// The fewest packets with repair state: twice what one interface may always wait for.
pub const LEAST_REPAIRS: u32 = 8192;
const MOST_ENTRIES: u32 = 1 << 20;

pub(super) fn table_size(text: &str) -> Result<u32, String> {
    entries(text, 64)
}

pub(super) fn repairs_size(text: &str) -> Result<u32, String> {
    entries(text, LEAST_REPAIRS)
}

fn entries(text: &str, least: u32) -> Result<u32, String> {
    text.parse().ok().filter(|entries| (least..=MOST_ENTRIES).contains(entries)).ok_or_else(|| {
        format!("{text:?} is no size for this table; write a whole number from {least} to {MOST_ENTRIES}")
    })
}

pub(super) fn ring_size(text: &str) -> Result<u32, String> {
    let bytes = size(text).ok().filter(|bytes| (64 << 10..=256 << 20).contains(bytes));
    bytes.map(|it| it as u32).ok_or_else(|| {
        format!("{text:?} is not the size of a ring; write from \"64kb\" to \"256mb\"")
    })
}

/// Writes a buffer size in a form that the config accepts.
pub fn spell_buffer(buffer: Buffer) -> String {
    match buffer {
        Buffer::Time(time) => format!("{time:?}"),
        Buffer::Packets(packets) => format!("{packets}p"),
        Buffer::Bytes(bytes) => format!("{bytes}b"),
    }
}

pub(super) fn percent(text: &str) -> Result<u8, String> {
    let number = text.strip_suffix('%').and_then(|number| number.trim().parse().ok());
    number.filter(|number| (1..=100).contains(number)).ok_or_else(|| {
        format!("{text:?} is not a share; write whole percent, from \"1%\" to \"100%\"")
    })
}
