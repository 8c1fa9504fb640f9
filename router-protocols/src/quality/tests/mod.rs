mod scenes;
mod sharing;

use std::time::Duration;

use bytemuck::Zeroable;
use proptest::prelude::*;
use router_common::quality::Account;
use router_common::units::{Rate, Time};

use super::rtp::{self, Header, Reception};
use super::stepwise::Stepwise;
use super::*;
use crate::parse::{complaint, edited};

const TOKEN: u32 = 7;
const LIMITS: RateLimits =
    RateLimits { start: Rate::kbit(2000), least: Rate::kbit(50), most: Rate::kbit(9000) };

fn unsaturated(increment: u64, spare: u64) -> Advice {
    Advice::Unsaturated { increment: Rate::kbit(increment), spare: Rate::kbit(spare) }
}

/// A server, a GOP at a time.
struct Server(RateControl, Time);

impl Server {
    fn new() -> Self {
        Self(RateControl::new(LIMITS, Steps::default(), TOKEN), Time::ZERO)
    }

    /// The next rate in kbit/s, after each piece of advice has come from a link of its own.
    fn after(&mut self, advice: &[Advice], loss: Option<f64>) -> u64 {
        self.1 += Duration::from_millis(400);
        for (link, &advice) in (1..).zip(advice) {
            assert!(self.0.handle_notice(self.1, &Notice { token: TOKEN, link, advice }.encode()));
        }
        loss.into_iter().for_each(|loss| self.0.handle_loss(self.1, loss));
        self.0.next_gop(self.1, Gop { rate: self.0.rate(), psnr: Psnr::from_decibels(35.0) }).0
            / 1000
    }
}

#[test]
fn a_server_obeys_its_tightest_router() {
    use Advice::{Congested, Grant, Stable};
    for (advice, expected) in [
        (&[unsaturated(50, 900), unsaturated(20, 100), unsaturated(40, 500)][..], 2020),
        (&[unsaturated(50, 900), Stable, unsaturated(40, 1)], 2010),
        (&[Congested, Stable, unsaturated(50, 900), Congested], 1900),
        (&[Grant(Rate::kbit(5000)), Grant(Rate::kbit(3000)), Grant(Rate::kbit(4000))], 3000),
        (&[Grant(Rate::kbit(5000)), Congested], 1900),
        (&[Grant(Rate(u64::MAX))], 9000),
        (&[Grant(Rate::ZERO)], 50),
    ] {
        assert_eq!(Server::new().after(advice, None), expected, "{advice:?}");
    }
}

#[test]
fn a_server_tells_the_path_its_state_at_once_and_for_one_gop() {
    let mut server = Server::new();
    server.0.handle_notice(
        Time::ZERO,
        &Notice { token: TOKEN, link: 1, advice: Advice::Congested }.encode(),
    );
    assert_eq!(server.0.statement().state, FlowState::Congested);
    assert_eq!([server.after(&[], None), server.after(&[], None)], [1900, 1910]);
    assert_eq!(server.0.statement().state, FlowState::Unsaturated);
}

#[test]
fn a_notice_without_the_token_counts_for_nothing() {
    let mut server = Server::new();
    assert!(!server.0.handle_notice(
        Time::ZERO,
        &Notice { token: TOKEN + 1, link: 1, advice: Advice::Congested }.encode()
    ));
    assert_eq!(server.after(&[], None), 2000);
}

#[test]
fn without_notices_a_server_backs_off_on_loss_and_rises_only_while_receivers_report() {
    let mut server = Server::new();
    let rates = [0.0, 0.5, 0.5, 0.0, 0.0, 0.0].map(|loss| server.after(&[], Some(loss)));
    assert_eq!(rates, [2010, 854, 854, 854, 854, 864]);
    let later = [(); 9].map(|()| server.after(&[], None));
    assert_eq!(later[4], later[8]);
}

#[test]
fn a_sender_keeps_to_its_rate_with_an_encoder_that_overshoots() {
    const FRAME: Duration = Duration::from_millis(40);
    let mut sender =
        Sender::new(RateControl::new(LIMITS, Steps::default(), TOKEN), [10, 0, 0, 1].into(), 13, 1);
    let (mut now, mut frames_ended, mut rates) = (Time::ZERO, 0, Vec::new());
    for frame in 0..200 {
        let size = (1.4 * sender.target().0 as f64 / 8.0 * FRAME.as_secs_f64()) as usize;
        sender.push_frame(FRAME * frame, [&[0x67][..], &vec![0x65; size]]);
        for _ in 0..40 {
            now += FRAME / 40;
            while let Some(packet) = sender.poll_transmit(now) {
                assert!(packet.len() <= rtp::HEADER + rtp::MAX_PAYLOAD);
                frames_ended += u32::from(Header::parse(&packet).unwrap().is_last);
            }
        }
        assert!(!sender.is_behind());
        if frame % 10 == 9 {
            rates.push(sender.end_gop(now, 10 * FRAME, Psnr::from_decibels(35.0)).rate.0 / 1000);
        }
    }
    assert_eq!(frames_ended, 200);
    assert!(rates[0] > 2600 && (1960..2040).contains(&rates[19]), "{rates:?}");
}

#[test]
fn an_error_of_one_in_every_sample_is_48_db() {
    let mut distortion = Distortion::default();
    assert_eq!(distortion.psnr(), None);
    distortion.add(&[10, 20], &[11, 19, 255]);
    assert_eq!(distortion.psnr(), Some(Psnr::from_decibels(48.13)));
}

/// Flows of 40, 39, ... dB in these states.
fn flows(states: &[FlowState]) -> Vec<Flow> {
    let flow = |(rank, &state): (u32, &FlowState)| {
        let last = Some((Rate::kbit(1000), Psnr::from_decibels(40.0 - f64::from(rank))));
        let mut account = Account::zeroed();
        account.extension =
            Statement { state, gop: 0, last, allowed: Rate::ZERO, tightest: 0, token: 0 }.encode();
        let mut flow = Flow::new(Time::ZERO, &account);
        flow.handle_reading(Time::ZERO, &account);
        flow.state = state;
        flow
    };
    (0..).zip(states).map(flow).collect()
}

fn advice(link: &mut Stepwise, spare: i64, states: &[FlowState]) -> Vec<Option<Advice>> {
    let mut flows = flows(states);
    let load = Rate::kbit((20_000 - spare) as u64);
    link.check(
        Steps::default(),
        Rate::kbit(20_000),
        load,
        &mut flows.iter_mut().rev().collect::<Vec<_>>(),
    );
    flows.iter().map(|flow| flow.advice).collect()
}

#[test]
fn stepwise_advises_as_the_paper_says() {
    use FlowState::{Congested, Stable, Unsaturated};
    let link = &mut Stepwise::default();
    let rising = |increments: [u64; 3], spare| increments.map(|it| Some(unsaturated(it, spare)));
    assert_eq!(advice(link, 450, &[Unsaturated; 3]), rising([10, 20, 30], 100));
    // B = (15 - 60) / 3 = -15.
    assert_eq!(advice(link, 165, &[Unsaturated; 3]), rising([0, 10, 20], 5));
    assert_eq!(
        advice(link, 450, &[Stable, Unsaturated, Congested]),
        [None, Some(unsaturated(30, 100)), None]
    );
    for (count, lowered) in [(5, 1), (10, 1), (11, 2), (22, 3)] {
        let expected: Vec<_> = (0..count)
            .map(|rank| Some(if rank < lowered { Advice::Congested } else { Advice::Stable }))
            .collect();
        assert_eq!(advice(link, 150, &vec![Unsaturated; count]), expected);
    }
    let periods = [0, -50, -20, -30, -40, 100].map(|spare| {
        assert_eq!(advice(link, spare, &[Stable; 2])[1] == Some(Advice::Congested), spare <= 0);
        link.period.as_millis()
    });
    assert_eq!(periods, [200, 100, 100, 50, 50, 200]);
}

#[test]
fn a_receivers_report_tells_the_server_its_loss_across_the_wrap() {
    let mut reception = Reception::default();
    for sequence in [65_533, 65_535, 65_534, 0, 4] {
        reception.record(&Header {
            ssrc: 9,
            sequence,
            timestamp: 0,
            is_last: true,
            statement: None,
        });
    }
    let report = reception.report(1).unwrap();
    assert_eq!(
        [rtp::reported_loss(&report, 9), rtp::reported_loss(&report, 8)],
        [Some(3.0 / 8.0), None]
    );
    assert_eq!(reception.report(1), None);

    // From SSRC 1 about SSRC 9: 96/256 lost, 3 in all, and number 4 after one wrap.
    let words = [0x81c9_0007, 1, 9, 0x6000_0003, 0x0001_0004, 0, 0, 0_u32];
    assert_eq!(report, words.map(u32::to_be_bytes).concat());
}

#[test]
fn loss_is_read_from_a_sender_report_that_other_packets_follow() {
    let report = [0x81c8_000c, 1, 0, 0, 0, 0, 0, 9, 0x4000_0001, 0, 0, 0, 0_u32];
    let compound = [report.map(u32::to_be_bytes).concat(), rtp::goodbye(1)].concat();
    assert_eq!(rtp::reported_loss(&compound, 9), Some(0.25));
    assert_eq!(rtp::reported_loss(&compound[..51], 9), None);
    assert_eq!(
        rtp::goodbye(1),
        [0x80c9_0001, 1, 0x81cb_0001, 1_u32].map(u32::to_be_bytes).concat()
    );
}

#[test]
fn a_notice_a_statement_or_a_header_that_is_refused_has_its_fault_named() {
    let notice = Notice { token: TOKEN, link: 1, advice: Advice::Stable }.encode();
    let complaints = [
        complaint(Notice::parse(&edited(&notice, 5, 1))),
        complaint(Notice::parse(&edited(&notice, 15, 4))),
        complaint(Statement::parse(&[0x20; 16])),
        complaint(Statement::parse(&[0x10; 15])),
        complaint(Header::parse(&[0x47; 188])),
        complaint(Header::parse(&rtp::goodbye(1))),
    ];
    let expected = [
        "bad quality notice: kind: is not that of a notice",
        "bad quality notice: advice: is not one that this weir knows",
        "bad quality statement: version: is not one that this weir knows",
        "bad quality statement: token: is cut short",
        "bad RTP packet: version: is not 2",
        "bad RTP packet: payload type: is that of RTCP",
    ];
    assert_eq!(complaints, expected);
}

proptest! {
    #[test]
    fn any_bytes_are_read_without_a_panic(start in 0..3_usize, bytes in prop::collection::vec(any::<u8>(), 0..60)) {
        let bytes = [[&b"weir\x01\x04"[..], b"\x90\x60", b"\x81\xc9"][start], &bytes].concat();
        let _ = (Notice::parse(&bytes), Header::parse(&bytes), rtp::reported_loss(&bytes, 0));
    }

    #[test]
    fn a_statement_crosses_in_a_header(rest: [u8; 15], state in 0..3_u8) {
        let statement = Statement::parse(&[&[0x10 | state][..], &rest].concat()).unwrap();
        let header = Header { ssrc: 1, sequence: 2, timestamp: 3, is_last: true, statement: Some((13, statement)) };
        prop_assert_eq!(Header::parse(&header.encode(b"unit")), Ok(header));
    }
}
