use std::f64::consts::TAU;
use std::ops::Range;

use super::lineup::{Feed, Lineup, Profile};

fn steady(kilobits: f64) -> Profile {
    Box::new(move |_| kilobits)
}

/// A rate that swings around its mean by `depth` of it, once in `period` seconds.
fn swinging(kilobits: f64, depth: f64, period: f64) -> Profile {
    Box::new(move |second| kilobits * (1.0 + depth * (TAU * second / period).sin()))
}

/// A rate at which each second's key frame, which comes at `phase`, takes a fifth of the bytes at once.
fn bursty(kilobits: f64, phase: f64) -> Profile {
    Box::new(move |second| {
        kilobits * (0.8 + if (second - phase).rem_euclid(1.0) < 0.02 { 10.0 } else { 0.0 })
    })
}

/// Runs `test` on a router with admission control, once for each feed.
fn for_each_feed(profiles: impl Fn() -> Vec<Profile>, test: impl Fn(&mut Lineup)) {
    for feed in [Feed::Always, Feed::OnDemand] {
        println!("{feed:?}");
        test(&mut Lineup::new(true, feed, profiles()));
    }
}

fn equal(count: usize) -> impl Fn() -> Vec<Profile> {
    move || (0..count).map(|_| steady(4000.0)).collect()
}

#[track_caller]
fn assert_whole(lineup: &Lineup, channels: &[usize], seconds: Range<f64>) {
    for &channel in channels {
        let reception = lineup.reception(channel, seconds.clone());
        assert!(reception.is_whole, "channel {channel}: {reception:?}");
    }
}

#[track_caller]
fn assert_held(lineup: &Lineup, channel: usize, seconds: Range<f64>) {
    assert_eq!(lineup.reception(channel, seconds).start, None);
}

#[test]
fn without_admission_control_a_third_channel_ruins_all_three() {
    let profiles = [3900.0, 4000.0, 4100.0].map(steady).into();
    let mut lineup = Lineup::new(false, Feed::Always, profiles);
    lineup.watch(&[0, 1, 2], 1.0..10.0);
    assert!((0..3).all(|channel| lineup.reception(channel, 1.0..10.0).lost > 50));
}

#[test]
fn the_channel_that_does_not_fit_is_held_back_until_another_is_left() {
    for_each_feed(equal(3), |lineup| {
        lineup.watch(&[1, 2], 1.0..6.0);
        lineup.watch(&[0, 1, 2], 6.0..20.0);
        lineup.watch(&[0, 2], 20.0..30.0);
        assert_whole(lineup, &[1], 1.0..20.0);
        assert_whole(lineup, &[2], 1.0..30.0);
        assert_held(lineup, 0, 7.5..20.0);
        assert_whole(lineup, &[0], 20.5..30.0);
    });
}

#[test]
fn of_channels_that_start_together_as_many_play_as_fit() {
    for_each_feed(equal(4), |lineup| {
        lineup.watch(&[0, 1, 2, 3], 1.0..20.0);
        let receptions = [0, 1, 2, 3].map(|channel| lineup.reception(channel, 3.0..20.0));
        let whole = receptions.iter().filter(|it| it.is_whole).count();
        let held = receptions.iter().filter(|it| it.start.is_none()).count();
        assert_eq!((whole, held), (2, 2), "{receptions:?}");
    });
}

#[test]
fn zapping_on_a_full_link_is_immediate_and_spares_the_other_viewer() {
    for_each_feed(equal(6), |lineup| {
        lineup.watch(&[0, 1], 1.0..6.0);
        for (channel, seconds) in
            [(2, 6.0..6.5), (3, 6.5..7.0), (4, 7.0..10.0), (5, 10.0..10.3), (1, 10.3..15.0)]
        {
            lineup.watch(&[0, channel], seconds.clone());
            assert_whole(lineup, &[channel], seconds);
        }
        assert_whole(lineup, &[0], 1.0..15.0);
    });
}

#[test]
fn a_small_channel_gets_in_beside_a_large_one_that_waits() {
    let profiles = || [4000.0, 4000.0, 4000.0, 1000.0].map(steady).into();
    for_each_feed(profiles, |lineup| {
        lineup.watch(&[0, 1], 1.0..5.0);
        lineup.watch(&[0, 1, 2], 5.0..10.0);
        lineup.watch(&[0, 1, 2, 3], 10.0..20.0);
        assert_whole(lineup, &[0, 1, 3], 10.0..20.0);
        assert_held(lineup, 2, 7.0..20.0);
    });
}

#[test]
fn channels_with_key_frames_all_play_if_they_fit_and_stay_whole_if_another_does_not() {
    let profiles = || [0.0, 0.3, 0.6, 0.8].map(|phase| bursty(2900.0, phase)).into();
    for_each_feed(profiles, |lineup| {
        lineup.watch(&[0], 1.0..5.0);
        lineup.watch(&[0, 1], 5.0..10.0);
        lineup.watch(&[0, 1, 2], 10.0..20.0);
        lineup.watch(&[0, 1, 2, 3], 20.0..30.0);
        assert_whole(lineup, &[0, 1], 5.0..30.0);
        assert_whole(lineup, &[2], 10.0..30.0);
        assert_held(lineup, 3, 23.0..30.0);
    });
}

/// The three rates together swing between 8 and 13 Mbit/s, so the third channel fits now and then.
#[test]
fn a_channel_that_fits_only_now_and_then_does_not_flap() {
    for period in [3.0, 8.0, 40.0] {
        let profiles = || {
            vec![
                swinging(3500.0, 0.35, period),
                swinging(3500.0, 0.35, period * 1.1),
                steady(3500.0),
            ]
        };
        for_each_feed(profiles, |lineup| {
            lineup.watch(&[0, 1], 1.0..5.0);
            lineup.watch(&[0, 1, 2], 5.0..125.0);
            assert_whole(lineup, &[0, 1], 1.0..125.0);
            let plays = |second: u8| {
                lineup.reception(2, second.into()..f64::from(second + 1)).start.is_some()
            };
            let starts = (8..124).filter(|&second| !plays(second) && plays(second + 1)).count();
            assert!(starts <= 1, "{starts} starts with a period of {period} s");
        });
    }
}

#[test]
fn when_the_channels_outgrow_the_link_the_newest_makes_way() {
    let profiles = || -> Vec<Profile> {
        vec![
            Box::new(|second| if second < 20.0 { 2000.0 } else { 5000.0 }),
            steady(3000.0),
            steady(3000.0),
        ]
    };
    for_each_feed(profiles, |lineup| {
        lineup.watch(&[0, 1], 1.0..5.0);
        lineup.watch(&[0, 1, 2], 5.0..40.0);
        assert_whole(lineup, &[2], 5.0..20.0);
        assert_whole(lineup, &[0, 1], 1.0..40.0);
        assert_held(lineup, 2, 24.0..40.0);
    });
}

#[test]
fn a_channel_that_is_alone_is_never_held_back_and_one_too_large_for_the_link_keeps_no_other_out() {
    for_each_feed(
        || [12_000.0, 4000.0].map(steady).into(),
        |lineup| {
            lineup.watch(&[0], 1.0..10.0);
            assert!(lineup.reception(0, 9.0..10.0).start.is_some());
            lineup.watch(&[0, 1], 10.0..20.0);
            assert_whole(lineup, &[1], 12.0..20.0);
        },
    );
}
