//! Putting the sections of tables together from TS packets.

use std::collections::BTreeMap;

use router_common::wire::mpegts::{NULL_PID, PACKET};

/// The most sections of one stream that can be incomplete at a time.
const MOST_INCOMPLETE: usize = 64;
/// The bytes of a section up to the end of its length field.
const PREFIX: usize = 3;
/// The byte that fills a TS packet after its last section.
const STUFFING: u8 = 0xff;

/// The incomplete sections of one stream, by PID.
#[derive(Debug, Default)]
pub(super) struct Assembler(BTreeMap<u16, Vec<u8>>);

impl Assembler {
    /// Takes a TS packet, and returns its PID and the sections that end in it.
    ///
    /// A section from which a packet is missing is returned too. Its checksum will not match.
    pub(super) fn push(&mut self, packet: &[u8; PACKET]) -> (u16, Vec<Vec<u8>>) {
        const UNIT_START: u8 = 0x40;
        const HAS_ADAPTATION: u8 = 0x20;
        let [_, high, low, flags, rest @ ..] = packet;
        let pid = u16::from_be_bytes([*high, *low]) & NULL_PID;
        let skipped = if flags & HAS_ADAPTATION != 0 { 1 + usize::from(rest[0]) } else { 0 };
        let payload = rest.get(skipped..).unwrap_or_default();
        // In a packet that starts a section, the first byte says how many still belong to the one before.
        let (end_of_last, mut starting) = match payload.split_first() {
            Some((&pointer, rest)) if high & UNIT_START != 0 => {
                rest.split_at_checked(pointer.into()).unwrap_or_default()
            }
            _ => (payload, &[][..]),
        };
        let mut sections = Vec::new();
        if let Some(mut section) = self.0.remove(&pid) {
            section.extend(end_of_last);
            match take_section(&mut section.as_slice()) {
                Some(complete) => sections.push(complete),
                None if high & UNIT_START == 0 => drop(self.0.insert(pid, section)),
                None => {}
            }
        }
        while starting.first().is_some_and(|&byte| byte != STUFFING) {
            let Some(section) = take_section(&mut starting) else {
                if self.0.len() >= MOST_INCOMPLETE {
                    self.0.clear();
                }
                self.0.insert(pid, starting.to_vec());
                break;
            };
            sections.push(section);
        }
        (pid, sections)
    }
}

/// Takes the section off the front of `bytes`, if they hold all of it.
fn take_section(bytes: &mut &[u8]) -> Option<Vec<u8>> {
    let &[_, high, low] = bytes.first_chunk()?;
    let length = usize::from(u16::from_be_bytes([high, low]) & 0x0fff);
    bytes.split_off(..PREFIX + length).map(<[u8]>::to_vec)
}
