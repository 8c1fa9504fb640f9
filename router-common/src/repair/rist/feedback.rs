//! Reading a compound packet of RTCP: which sessions of RIST it is about, and who has sent it.

use core::time::Duration;

use bytemuck::{Pod, Zeroable};

use super::nack::Merger;
use crate::atomic;
use crate::hash::scatter;
use crate::maps::repair::{BranchKey, Notice, Protocol, ReportTimes, Session};
use crate::maps::sizes::REPORT_TIMES;
use crate::maps::{Outputs, Settings, Slot, State};
use crate::units::Time;
use crate::verifier::repeat;
use crate::wire::packet::{Span, is_same_station};
use crate::wire::pgm::Tsi;
use crate::wire::rist::{Kind, Nack, Part};
use crate::wire::{Address, Datagram, Packet};

/// The most packets of one compound packet that are read.
const MOST_PARTS: usize = 8;
/// A receiver that has not reported for this long may not get to ask again in time.
const SLOW_REPORTING: Duration = Duration::from_millis(250);
/// A receiver whose report has passed within this time need not show the source that it is still there.
const FRESH_REPORT: Duration = Duration::from_millis(500);

/// A compound packet of RTCP, while it is being read. It lies in a map, since BPF loops may change nothing
/// on the stack.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Feedback {
    now: Time,
    /// When the packet's sender has been heard before, once that has been looked up.
    earlier: ReportTimes,
    source: Address,
    destination: Address,
    source_port: u16,
    destination_port: u16,
    /// Where in the frame the part in hand starts.
    start: u16,
    /// Where in the frame the last part ends.
    end: u16,
    /// The SSRC of the first part, which tells the receivers on one host apart.
    reporter: u32,
    slot: Slot,
    ttl: u8,
    /// Non-zero once `earlier` has been looked up.
    is_noted: u8,
    /// Non-zero if any part says something to the source.
    has_content: u8,
    merger: Merger,
}

impl Feedback {
    /// Starts on a packet that has arrived on `slot`; none if that is not one to read.
    #[inline(always)]
    pub(crate) fn begin<P: Packet + ?Sized>(
        &mut self,
        packet: &P,
        settings: &impl Settings,
        slot: Slot,
        now: Time,
    ) -> Option<()> {
        let is_own = is_same_station(settings.interface(slot)?.mac, packet.source_mac());
        let datagram = Datagram::parse_any(packet).filter(|it| !it.fragmented & !is_own)?;
        let (ports, payload) = (datagram.ports(packet)?, datagram.payload(packet)?);
        (self.source, self.destination, self.ttl) =
            (datagram.source, datagram.destination, datagram.ttl);
        (self.source_port, self.destination_port) = (ports.source, ports.destination);
        (self.start, self.end) = (payload.start as u16, payload.end as u16);
        (self.now, self.slot, self.is_noted, self.has_content) = (now, slot, 0, 0);
        self.earlier = ReportTimes { any: now, full: Time::ZERO };
        self.reporter = Part::parse(&payload)?.own_ssrc;
        self.merger.allow_all_numbers();
        Some(())
    }

    /// Takes each part of the packet, and voids the NACKs that are to go no further. Returns whether the
    /// packet is to go on.
    ///
    /// It does unless nothing is left in it but formalities, from a receiver that reports in other packets.
    /// librist's source reads only about as many packets of RTCP as it sends data, and falls behind on those.
    #[inline(always)]
    pub(crate) fn read<P: Packet + ?Sized>(
        &mut self,
        packet: &mut P,
        settings: &impl Settings,
        state: &mut impl State,
    ) -> bool {
        repeat(MOST_PARTS, |_| {
            let Some(is_nack) = self.take_part(packet, state) else { return false };
            if is_nack {
                let goes_on =
                    self.prepare(settings, state).is_none() || self.merger.merge(packet, state);
                self.has_content |= u8::from(goes_on);
            }
            true
        });
        self.has_content != 0
            || self.start != self.end
            || self.now.is_past(self.earlier.full, FRESH_REPORT)
    }

    /// Takes the next part. Returns whether that is a NACK from a receiver in a session; none if there
    /// are no more.
    #[inline(never)]
    fn take_part<P: Packet + ?Sized>(
        &mut self,
        packet: &P,
        state: &mut impl State,
    ) -> Option<bool> {
        let start = self.start.into();
        let part = Part::parse(&Span { packet, start, end: self.end.into() })?;
        self.start = self.start.wrapping_add(part.length as u16);
        self.merger.nack = Nack::new(start, &part);
        if part.kind == Kind::Formality {
            return Some(false);
        }
        // Only a NACK that is merged has no content.
        let had_content = core::mem::replace(&mut self.has_content, 1);
        // librist's receivers report under the stream's SSRC, and leave anything in the report block's.
        let mut tsi = Tsi::of_rist(part.stream_ssrc);
        if part.kind == Kind::ReceiverReport && state.view_session(&tsi).is_none() {
            tsi = Tsi::of_rist(part.own_ssrc);
        }
        let session = (part.kind != Kind::Other).then(|| state.session(&tsi, || false)).flatten();
        let Some(session) = session.filter(|it| it.protocol() == Protocol::Rist) else {
            return Some(false);
        };
        let is_for_group =
            self.destination.is(&session.group) & (self.destination_port == session.udp_port | 1);
        if part.kind == Kind::SenderReport {
            if is_for_group & (self.slot == session.arrival) & self.source.is(&session.source) {
                session.port = self.source_port;
            }
            return Some(false);
        }
        if self.slot == session.arrival || !(is_for_group | self.is_for_source(session)) {
            return Some(false);
        }
        if !session.heard.contains(self.slot) {
            atomic::set(&mut session.heard.0, Outputs::from(self.slot).0);
        }
        let is_report = part.kind == Kind::ReceiverReport;
        self.note_sender(is_report, state);
        (self.merger.request.tsi, self.has_content) = (tsi, had_content | u8::from(is_report));
        Some(!is_report)
    }

    /// Whether the packet goes to where the source of `session` takes unicast feedback. The source may send
    /// the same SSRC to other places, and takes their feedback on other ports.
    #[inline(always)]
    fn is_for_source(&self, session: &Session) -> bool {
        let port = self.destination_port;
        self.destination.is(&session.source)
            & ((port == session.port) | (port == session.udp_port | 1))
    }

    /// Looks up when the packet's sender has last been heard, and notes that it is now, with a report or not.
    #[inline(always)]
    fn note_sender(&mut self, is_report: bool, state: &mut impl State) {
        let sender = u64::from(self.source.last_word()) << 32
            | u64::from(self.reporter ^ u32::from(self.source_port));
        let index = (scatter(sender) >> (u64::BITS - REPORT_TIMES.ilog2())) as u32;
        if core::mem::replace(&mut self.is_noted, 1) == 0
            && let Some(times) = state.report_time(index)
        {
            let full = if is_report { self.now } else { times.full };
            self.earlier = core::mem::replace(times, ReportTimes { any: self.now, full });
        }
    }

    /// Readies the merger for the NACK in hand; none if that is to pass as through a plain router.
    #[inline(never)]
    fn prepare(&mut self, settings: &impl Settings, state: &mut impl State) -> Option<()> {
        let (now, tsi) = (self.now, self.merger.request.tsi);
        let session = &*state.view_session(&tsi)?;
        let (above, below) = (settings.interface(session.arrival)?, settings.interface(self.slot)?);
        above.link.is_fresh(now).then_some(())?;
        let (branch, is_bridged) =
            (state.branch(&BranchKey::new(tsi, self.slot))?, above.is_bridged_to(below));
        let notice = Notice { bridged: is_bridged.into(), ..Notice::new(now, tsi, self.slot) };
        let request = &mut self.merger.request;
        request.begin(&notice, branch.credit(now, session, false, settings));
        request.due = session.repair_due(now, settings.up_rtt(&tsi));
        // A receiver may send RTCP only now and then, and GStreamer's then asks even for what has come
        // meanwhile. Its next NACK will show whether the repair was lost. Where that is likely, and the next
        // NACK may be too late, this one is believed.
        if branch.own_losses == 0 || !now.is_past(self.earlier.any, SLOW_REPORTING) {
            request.lacked = self.earlier.any;
        }
        self.merger.begin(session, branch, is_bridged | (self.ttl > 1));
        Some(())
    }
}
