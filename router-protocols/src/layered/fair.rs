//! Max-min fair shares of a link, in bit rate, for streams that come in layers.
//!
//! The shares are found by water-filling: a common level of rate rises from zero, and every stream
//! takes what it can use up to that level, until the link is full.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use router_common::layered::{Layer, Limit};
use router_common::units::Rate;

/// What one stream asks of a link.
#[derive(Clone, Copy, Debug)]
pub(super) struct Claim {
    pub(super) rates: [Rate; Layer::COUNT],
    /// One bit for each layer that cannot be taken in part.
    pub(super) whole_only: u8,
    /// The highest layer that the stream gets whether there is room or not.
    pub(super) floor: Layer,
    /// The highest layer that the stream has now.
    pub(super) held: Layer,
    /// The highest layer that the stream has use for.
    pub(super) ceiling: Layer,
}

impl Claim {
    fn rate_up_to(&self, top: Layer) -> Rate {
        top.and_below().map(|layer| self.rates[layer.index()]).sum()
    }
}

/// What happens to a stream as the water rises to some level.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Event {
    /// The stream now has all of a layer that it was taking gradually.
    Filled,
    /// The stream starts to take its next layer gradually.
    Starts,
    /// The stream takes its next layer at once if the layer fits, and otherwise stays where it is.
    Jumps,
}

/// Shares `budget` by raising a water level: no stream gains while another that could has less.
///
/// A layer that cannot be taken in part, and that the stream does not hold yet, needs `margin` to
/// spare and gets its turn that much later. This keeps noise in the rates from switching the layer
/// on and off.
pub(super) fn share(claims: &[Claim], budget: Rate, margin: Rate) -> Vec<Limit> {
    let margin_for = |claim: &Claim, next: Layer| {
        if next > claim.held { margin.min(claim.rates[next.index()]) } else { Rate::ZERO }
    };
    let next_event = |stream: usize, layer: Layer| {
        let (claim, next) = (&claims[stream], layer.above());
        let (level, event) = if claim.whole_only & next.bit() != 0 {
            (claim.rate_up_to(next) + margin_for(claim, next), Event::Jumps)
        } else {
            (claim.rate_up_to(layer), Event::Starts)
        };
        (layer < claim.ceiling).then_some(Reverse((level, event, stream)))
    };
    let mut layers: Vec<Layer> = claims.iter().map(|claim| claim.floor).collect();
    let mut events: BinaryHeap<_> =
        layers.iter().enumerate().filter_map(|(i, &layer)| next_event(i, layer)).collect();
    let mut left = budget - claims.iter().map(|claim| claim.rate_up_to(claim.floor)).sum();
    let (mut level, mut rising) = (Rate::ZERO, 0);
    while let Some(&Reverse((at, event, stream))) = events.peek() {
        let (claim, next) = (&claims[stream], layers[stream].above());
        let cost = Rate((at - level).0.saturating_mul(rising));
        if cost > left {
            level = level + Rate(left.0 / rising);
            break;
        }
        events.pop();
        (left, level) = (left - cost, level.max(at));
        match event {
            Event::Starts => {
                // If the layer below got its turn late, the level is already above the start of
                // this layer.
                let behind = (level - at).min(claim.rates[next.index()]);
                if behind <= left {
                    (left, rising) = (left - behind, rising + 1);
                    events.push(Reverse((claim.rate_up_to(next), Event::Filled, stream)));
                }
                continue;
            }
            Event::Filled => rising -= 1,
            Event::Jumps if claim.rates[next.index()] + margin_for(claim, next) > left => continue,
            Event::Jumps => left = left - claim.rates[next.index()],
        }
        layers[stream] = next;
        events.extend(next_event(stream, next));
    }
    let mut limits: Vec<Limit> = layers.into_iter().map(Limit::whole).collect();
    for Reverse((_, event, stream)) in events {
        let (claim, limit) = (&claims[stream], &mut limits[stream]);
        if event == Event::Filled {
            let taken = level - claim.rate_up_to(limit.layer);
            let whole = claim.rates[limit.layer.above().index()];
            limit.share = (256.0 * taken.0 as f64 / whole.0 as f64) as u8;
        }
    }
    limits
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn claim(kbits: &[u64], whole_only: u8) -> Claim {
        let rates = std::array::from_fn(|i| Rate::kbit(kbits.get(i).copied().unwrap_or(0)));
        let ceiling = Layer(kbits.len() as u8);
        Claim { rates, whole_only, floor: Layer::BASE, held: Layer::BASE, ceiling }
    }

    fn kbits(claims: &[Claim], budget: u64, margin: u64) -> Vec<u64> {
        let rate = |(claim, limit): (&Claim, Limit)| {
            let part = |at: Layer| claim.rates[at.index()].scaled(limit.part_of(at));
            (Layer::TOP.and_below().map(part).sum::<Rate>().0 + 500) / 1000
        };
        claims.iter().zip(share(claims, Rate::kbit(budget), Rate::kbit(margin))).map(rate).collect()
    }

    #[test]
    fn unequal_streams_get_equal_rates_and_a_small_one_leaves_the_rest() {
        let claims =
            [claim(&[100, 100, 200, 400, 800], 0), claim(&[500, 1000], 0), claim(&[50, 50], 0)];
        assert_eq!(kbits(&claims, 2100, 0), [1000, 1000, 100]);
    }

    #[test]
    fn what_a_whole_only_layer_cannot_use_goes_to_the_others() {
        assert_eq!(kbits(&[claim(&[100, 900], 0xff), claim(&[100, 1024], 0)], 712, 0), [100, 612]);
    }

    #[test]
    fn base_layers_stay_with_no_room_at_all() {
        assert_eq!(kbits(&[claim(&[300, 100], 0), claim(&[300, 100], 0xff)], 10, 0), [300, 300]);
    }

    #[test]
    fn the_holder_of_a_whole_only_layer_keeps_it_against_a_near_equal() {
        let holder = Claim { held: Layer(2), ..claim(&[100, 410], 0xff) };
        assert_eq!(kbits(&[claim(&[100, 400], 0xff), holder], 700, 20), [100, 510]);
    }

    proptest! {
        #[test]
        fn shares_fit_the_budget_in_any_order(
            streams in prop::collection::vec((prop::collection::vec(0..900_u64, 1..8), any::<u8>()), 1..8),
            budget in 0..12_000_u64,
            margin in 0..300_u64,
        ) {
            let mut claims: Vec<_> = streams.iter().map(|(rates, whole)| claim(rates, *whole)).collect();
            let bases: u64 = streams.iter().map(|(rates, _)| rates[0]).sum();
            let given: u64 = kbits(&claims, budget, margin).iter().sum();
            prop_assert!(given <= budget.max(bases) + claims.len() as u64);

            claims.iter_mut().for_each(|claim| claim.whole_only = 0);
            let forwards = kbits(&claims, budget, margin);
            let all: u64 = streams.iter().flat_map(|(rates, _)| rates).sum();
            prop_assert!(forwards.iter().sum::<u64>() + 5 * claims.len() as u64 >= budget.min(all));
            claims.reverse();
            prop_assert!(kbits(&claims, budget, margin).iter().rev().eq(&forwards));
        }
    }
}
