//! A server that steers a model of an encoder through changes of scene.

use std::convert::Infallible;

use super::*;

const FRAME: Duration = Duration::from_millis(40);
const GOP: Duration = Duration::from_millis(400);

/// A scene, as the bytes of its frames and the error of its pixels at a quantiser of 30.
#[derive(Clone, Copy, Debug, PartialEq)]
struct Shot {
    key: f64,
    predicted: f64,
    error: f64,
}

const STILL: Shot = Shot { key: 2000.0, predicted: 5.0, error: 2.0 };
const BUSY: Shot = Shot { key: 9000.0, predicted: 4000.0, error: 5.0 };

impl Shot {
    /// Encodes a picture. Six steps of the quantiser halve its size and double its error.
    fn encode(self, is_new: bool, quantiser: Quantiser) -> EncodedFrame {
        let coarseness = ((f64::from(quantiser) - 30.0) / 6.0).exp2();
        let bytes = if is_new { self.key } else { self.predicted } / coarseness;
        let mut distortion = Distortion::default();
        let error = |pixel| (self.error * coarseness + f64::from(pixel) / 16.0) as u8;
        distortion.add(&[0; 16], &(0..16).map(error).collect::<Vec<_>>());
        EncodedFrame::new(vec![vec![0x65; 10 + bytes as usize]], distortion)
    }
}

/// A sender and its quantiser control, a picture at a time.
struct Studio {
    sender: Sender,
    control: QuantiserControl,
    now: Time,
    shown: Option<Shot>,
    /// The quantiser of each picture; none if it was left out.
    quantisers: Vec<Option<Quantiser>>,
    /// The longest time that a frame has had to wait for those before it.
    longest_wait: Duration,
    /// The UDP payloads that have left.
    packets: Vec<Vec<u8>>,
}

impl Studio {
    fn new(format: VideoFormat, limits: RateLimits) -> Self {
        let control = RateControl::new(limits, Steps::default(), TOKEN);
        Self {
            sender: Sender::new(control, [10, 0, 0, 1].into(), 13, 1),
            control: QuantiserControl::new(format, GOP),
            now: Time::ZERO,
            shown: None,
            quantisers: Vec::new(),
            longest_wait: Duration::ZERO,
            packets: Vec::new(),
        }
    }

    fn at_fixed_rate(kilobits: u64) -> Self {
        let rate = Rate::kbit(kilobits);
        Self::new(small(), RateLimits { start: rate, least: rate, most: rate })
    }

    fn grant(&mut self, kilobits: u64, share: u64) {
        let notice = Notice { token: TOKEN, link: 1, advice: Advice::Grant(Rate::kbit(kilobits)) };
        assert!(self.sender.handle_notice(self.now, &notice.encode_with_share(Rate::kbit(share))));
    }

    fn show(&mut self, shot: Shot, frames: usize) {
        let is_change = self.shown.replace(shot) != Some(shot);
        for frame in 0..frames {
            let (budget, mut used) = (self.sender.budget(self.now), None);
            let Ok(encoded) = self.control.encode(budget, |kind, quantiser| {
                used = Some(quantiser);
                let is_new = kind == FrameKind::Key || (is_change && frame == 0);
                Ok::<_, Infallible>(shot.encode(is_new, quantiser))
            });
            self.quantisers.push(used);
            let units = encoded.iter().flat_map(|it| &it.units);
            self.sender.push_frame(self.now - Time::ZERO, units.map(Vec::as_slice));
            self.sender.restate(self.now, self.control.demand(budget).unwrap());
            self.longest_wait = self.longest_wait.max(budget.rate.time_for(budget.backlog as u32));
            for _ in 0..40 {
                self.packets.extend(std::iter::from_fn(|| self.sender.poll_transmit(self.now)));
                self.now += FRAME / 40;
            }
        }
    }

    fn left_out(&self) -> usize {
        self.quantisers.iter().filter(|it| it.is_none()).count()
    }

    /// The rate at which packets leave during `work`, in kbit/s.
    fn kilobits_during(&mut self, work: impl FnOnce(&mut Self)) -> u64 {
        let (start, known) = (self.now, self.packets.len());
        work(self);
        let bytes = self.packets[known..].iter().map(|it| it.len() + crate::frame::UDP_OVERHEAD);
        Rate::of(bytes.sum::<usize>() as u64, self.now - start).0 / 1000
    }
}

fn small() -> VideoFormat {
    VideoFormat::new(320, 180, FRAME)
}

#[test]
fn no_change_of_scene_costs_a_frame_wherever_it_falls_in_the_gop() {
    for (frames, kilobits) in [(50, 300), (33, 300), (7, 300), (1, 300), (50, 120), (41, 2000)] {
        let mut studio = Studio::at_fixed_rate(kilobits);
        let sent = studio.kilobits_during(|studio| {
            [STILL, BUSY].iter().cycle().take(300 / frames).for_each(|&it| studio.show(it, frames));
        });
        let case = format!("scenes of {frames} frames at {kilobits} kbit/s");
        assert_eq!(studio.left_out(), 0, "{case}");
        assert!(studio.longest_wait < Duration::from_secs(1), "{case}: {:?}", studio.longest_wait);
        assert!(sent <= kilobits * 105 / 100, "{case}: {sent}");
    }
}

#[test]
fn a_steady_scene_fills_its_rate_and_follows_a_grant_within_two_gops() {
    let mut studio = Studio::new(small(), LIMITS);
    for kilobits in [1000, 250, 1500] {
        let mut play = |gops| {
            studio.kilobits_during(|studio| {
                for _ in 0..gops {
                    studio.grant(kilobits, kilobits);
                    studio.show(BUSY, 10);
                }
            })
        };
        let (_, sent) = (play(2), play(10));
        assert!(sent.abs_diff(kilobits) < kilobits / 20, "{sent} for {kilobits}");
    }
    assert_eq!(studio.left_out(), 0);
}

#[test]
fn frames_are_left_out_only_at_the_coarsest_quantiser() {
    let mut studio = Studio::at_fixed_rate(60);
    studio.show(STILL, 25);
    studio.show(BUSY, 200);
    let before_gaps =
        studio.quantisers.windows(2).filter(|it| it[1].is_none()).flat_map(|it| it[0]);
    assert!(before_gaps.into_iter().all(|quantiser| quantiser == Quantiser::COARSEST));
    assert!((1..150).contains(&studio.left_out()), "{}", studio.left_out());
    assert!(studio.longest_wait < Duration::from_millis(1500));
    let budget = studio.sender.budget(studio.now);
    assert!(studio.control.demand(budget).unwrap().is_least);
    assert!(studio.control.least_rate(budget) > budget.rate);
    assert_eq!(studio.sender.control.constraint(studio.now), Constraint::Limit);
}

#[test]
fn a_new_scene_is_stated_with_its_first_picture() {
    let mut studio = Studio::new(small(), LIMITS);
    let mut stated = |shot, frames| {
        studio.grant(70, 400);
        studio.show(shot, frames);
        let (_, statement) = Header::parse(studio.packets.last()?).ok()?.statement?;
        statement.last.map(|(rate, _)| rate.0 / 1000)
    };
    let (_, still, busy) = (stated(STILL, 25), stated(STILL, 28), stated(BUSY, 1));
    assert!(still < Some(100) && busy > Some(300), "{still:?} and then {busy:?}");
}

#[test]
fn a_black_screen_asks_for_what_it_takes_and_stays_fine() {
    let mut studio = Studio::new(VideoFormat::new(1920, 1080, FRAME), LIMITS);
    let mut quantisers = Vec::new();
    studio.grant(50, 3000);
    for _ in 0..5 {
        let Ok(_) = studio.control.encode(studio.sender.budget(studio.now), |kind, quantiser| {
            quantisers.push(quantiser);
            let bytes = if kind == FrameKind::Key { 6500 } else { 10 };
            let mut distortion = Distortion::default();
            distortion.add(&[0], &[0]);
            Ok::<_, Infallible>(EncodedFrame::new(vec![vec![0x65; bytes]], distortion))
        });
    }
    let demand = studio.control.demand(studio.sender.budget(studio.now)).unwrap();
    assert!(demand.is_least && demand.rate > Rate::kbit(130), "{demand:?}");
    assert!(quantisers.iter().all(|it| it.get() <= 30), "{quantisers:?}");
}

#[test]
fn the_first_rate_grows_with_size_and_frame_rate() {
    let formats = [(160, 90, 25), (320, 180, 25), (1280, 720, 30), (1920, 1080, 60)];
    let rate = |(width, height, frames): (usize, usize, u32)| {
        VideoFormat::new(width, height, Duration::from_secs(1) / frames).suited_rate().0 / 1000
    };
    assert_eq!(formats.map(rate), [300, 300, 2751, 8501]);
}

#[test]
fn while_nobody_reports_only_poor_pictures_raise_the_rate_and_only_so_far() {
    let rate_after_20_s = |decibels, is_reported| {
        let mut control = RateControl::new(LIMITS, Steps::default(), TOKEN);
        control.probe(Rate::kbit(1000), Rate::kbit(2000));
        for now in (0..50).map(|gop| Time::ZERO + GOP * gop) {
            if is_reported {
                control.handle_loss(now, 0.0);
            }
            control
                .next_gop(now, Gop { rate: control.rate(), psnr: Psnr::from_decibels(decibels) });
        }
        control.rate().0 / 1000
    };
    let cases = [(45.0, false), (30.0, false), (30.0, true)];
    assert_eq!(cases.map(|(psnr, heard)| rate_after_20_s(psnr, heard)), [1000, 2000, 9000]);
}

#[test]
fn when_the_router_falls_silent_a_server_takes_its_equal_part() {
    for granted in [50, 800] {
        let mut studio = Studio::new(small(), LIMITS);
        studio.grant(granted, 300);
        let gop = Gop { rate: Rate::kbit(granted), psnr: Psnr::from_decibels(35.0) };
        let rates =
            [1, 2, 3].map(|it| studio.sender.control.next_gop(Time::ZERO + 25 * FRAME * it, gop));
        assert_eq!(rates, [granted, 300, 300].map(Rate::kbit));
    }
}

proptest! {
    #[test]
    fn any_scenes_and_grants_leave_the_backlog_bounded(
        scenes in prop::collection::vec((0.0..2e4, 0.0..2e4, 0.0..50.0, 1..15_usize, 0..3000_u64), 1..12),
    ) {
        let mut studio = Studio::new(small(), LIMITS);
        for (key, predicted, error, frames, kilobits) in scenes {
            studio.grant(kilobits, kilobits);
            studio.show(Shot { key, predicted, error }, frames);
            // Four seconds at the highest grant, and one frame at the finest quantiser.
            prop_assert!(studio.sender.budget(studio.now).backlog < 1_700_000);
        }
    }
}
