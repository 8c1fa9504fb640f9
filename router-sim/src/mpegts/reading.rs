//! What a receiver finds in a run of TS packets.

use std::collections::BTreeMap;

use router_common::wire::mpegts::{NULL_PID, PACKET};

/// The contents of a run of TS packets.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Reading {
    /// The PES packets or table sections under each PID.
    pub units: BTreeMap<u16, Vec<Vec<u8>>>,
    /// Every PCR, with its PID.
    pub pcrs: Vec<(u16, [u8; 6])>,
    /// How many packets have another continuity counter than the one that was due.
    pub continuity_errors: usize,
    /// How many null packets there are.
    pub nulls: usize,
}

impl Reading {
    /// Reads the whole packets in `stream`.
    pub fn of(stream: &[u8]) -> Self {
        let (mut reading, mut counters) = (Self::default(), BTreeMap::new());
        for [_, high, low, control, rest @ ..] in stream.as_chunks::<PACKET>().0 {
            let pid = u16::from_be_bytes([*high, *low]) & NULL_PID;
            if pid == NULL_PID {
                reading.nulls += 1;
                continue;
            }
            let (step, counter) = (control >> 4 & 1, control & 0x0f);
            let last = counters.insert(pid, counter);
            reading.continuity_errors +=
                usize::from(last.is_some_and(|last| (last + step) % 16 != counter));
            let skipped = if control & 0x20 == 0 { 0 } else { usize::from(rest[0]) + 1 };
            let (adaptation, payload) = rest.split_at(skipped.min(rest.len()));
            if let &[_, flags, a, b, c, d, e, f, ..] = adaptation
                && flags & 0x10 != 0
            {
                reading.pcrs.push((pid, [a, b, c, d, e, f]));
            }
            if step == 1 {
                let units = reading.units.entry(pid).or_default();
                units.extend((high & 0x40 != 0 || units.is_empty()).then(Vec::new));
                units.last_mut().into_iter().for_each(|unit| unit.extend(payload));
            }
        }
        reading
    }
}
