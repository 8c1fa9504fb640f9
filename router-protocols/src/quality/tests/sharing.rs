//! What `direct` makes of statements that change within a GOP.

use super::super::balance::Balance;
use super::super::curve::Curve;
use super::super::direct;
use super::super::message::LEAST;
use super::*;
use crate::link::{LinkConfig, Monitor};

/// The ID of the link.
const TAG: u16 = 5;

fn point(kilobits: u64, decibels: f64) -> (Rate, Psnr) {
    (Rate::kbit(kilobits), Psnr::from_decibels(decibels))
}

/// The account of a flow that states `last` in the GOP with the count `gop`.
fn account(gop: u8, last: (Rate, Psnr), flags: u8) -> Account {
    let (state, allowed) = (FlowState::Unsaturated, last.0);
    let statement =
        Statement { state, gop, last: Some(last), allowed, tightest: TAG, token: TOKEN };
    let mut account = Account::zeroed();
    (account.extension, account.share) = (statement.encode(), 100);
    account.extension[0] |= flags;
    account
}

fn flow(last: (Rate, Psnr), flags: u8) -> Flow {
    let mut flow = Flow::new(Time::ZERO, &account(0, last, flags));
    flow.handle_reading(Time::ZERO, &account(0, last, flags));
    flow
}

/// The grants in kbit/s on a link of which 975 kbit/s are shared out.
fn grants<const N: usize>(flows: [&mut Flow; N]) -> Vec<u64> {
    let (link, mut flows) = (Monitor::new(LinkConfig::default()), flows);
    let allocation = direct::allocate(TAG, &link, Rate::kbit(1000), &mut flows);
    allocation.grants.iter().map(|rate| (rate.0 + 500) / 1000).collect()
}

#[test]
fn a_new_scene_moves_the_grants_before_its_gop_ends() {
    let (mut changing, mut steady) = (flow(point(175, 40.0), 0), flow(point(800, 40.0), 0));
    assert_eq!(grants([&mut changing, &mut steady]), [175, 800]);
    changing.handle_reading(Time::ZERO, &account(0, point(1600, 40.0), 0));
    assert_eq!(grants([&mut changing, &mut steady]), [650, 325]);
}

#[test]
fn a_least_rate_is_granted_however_good_the_flow_looks_if_the_link_has_room() {
    let beside_a_poor_flow = |kilobits, flags| {
        grants([&mut flow(point(kilobits, 100.0), flags), &mut flow(point(900, 30.0), 0)])[0]
    };
    let cases = [(200, 0), (200, LEAST), (800, LEAST), (5000, LEAST)];
    assert_eq!(cases.map(|(rate, flags)| beside_a_poor_flow(rate, flags)), [50, 200, 800, 488]);
}

#[test]
fn a_new_scene_teaches_nothing_about_the_slope_but_a_change_of_rate_does() {
    let slope_after = |next| {
        let mut curve = Curve::new(point(300, 40.0));
        curve.move_to(next);
        curve.end_gop();
        curve.slope().round()
    };
    assert_eq!(
        [point(900, 32.0), point(900, 40.0), point(900, 51.0)].map(slope_after),
        [6.0, 6.0, 10.0]
    );
}

#[test]
fn a_lead_or_a_lag_is_made_up_for_within_bounds_unless_statements_are_a_gop_old() {
    let offset_after_10_s = |decibels, restates: bool| {
        let (mut flow, mut balance) = (flow(point(300, decibels), 0), Balance::default());
        for step in 1..=200_u8 {
            let now = Time::ZERO + Duration::from_millis(50) * step.into();
            let gop = if restates { 0 } else { step };
            flow.handle_reading(now, &account(gop, point(300 + u64::from(step), decibels), 0));
            balance.step(now, TAG, Some(40.0), &mut [&mut flow]);
        }
        flow.offset
    };
    let cases = [(100.0, true), (40.0, true), (30.0, true), (30.0, false)];
    assert_eq!(
        cases.map(|(psnr, restates)| offset_after_10_s(psnr, restates)),
        [-4.0, 0.0, 4.0, 0.0]
    );
}
