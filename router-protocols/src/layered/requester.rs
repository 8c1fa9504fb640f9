//! Telling the router upstream which layers are wanted, often enough to outlast the loss of a
//! message.

use std::time::Duration;

use router_common::layered::Layer;
use router_common::units::Time;

use super::message::{ANNOUNCE_INTERVAL, Request};

/// How many times a changed message is sent in quick succession.
const REPEATS: u8 = 3;
/// The time between the quick repeats of a changed message.
const REPEAT_INTERVAL: Duration = Duration::from_millis(100);

/// Decides when to send a message that states a value. After a change of the value, the message
/// goes at once and is repeated quickly. From then on it is renewed at longer intervals.
#[derive(Debug)]
pub(super) struct Repeater<T> {
    stated: Option<T>,
    repeats_left: u8,
    due: Time,
    last_sent: Option<Time>,
}

impl<T> Default for Repeater<T> {
    fn default() -> Self {
        Self { stated: None, repeats_left: 0, due: Time::ZERO, last_sent: None }
    }
}

impl<T: Copy + PartialEq> Repeater<T> {
    pub(super) fn stated(&self) -> Option<T> {
        self.stated
    }

    pub(super) fn has_sent_within(&self, now: Time, period: Duration) -> bool {
        self.last_sent.is_some_and(|last| now - last < period)
    }

    /// Whether a message that states `value` is to be sent now.
    pub(super) fn is_due(&mut self, now: Time, value: T) -> bool {
        if self.stated.replace(value) != Some(value) {
            self.repeats_left = REPEATS;
            // A value that flaps is still sent at a bounded rate.
            self.due = self.last_sent.map_or(now, |last| last + REPEAT_INTERVAL);
        }
        if now < self.due {
            return false;
        }
        self.repeats_left = self.repeats_left.saturating_sub(1);
        self.due = now + if self.repeats_left > 0 { REPEAT_INTERVAL } else { ANNOUNCE_INTERVAL };
        self.last_sent = Some(now);
        true
    }
}

/// Makes the requests for one stream.
#[derive(Debug, Default)]
pub(super) struct Requester {
    repeater: Repeater<Layer>,
    /// Whether the latest change was to fewer layers.
    dropping: bool,
}

impl Requester {
    /// The highest layer that was last asked for.
    pub(super) fn wanted(&self) -> Option<Layer> {
        self.repeater.stated()
    }

    /// The request that is due now, if any, given that the layers up to `wanted` are wanted.
    pub(super) fn poll(&mut self, now: Time, wanted: Layer) -> Option<Request> {
        // Until the first request, the router upstream sends every layer.
        let before = self.wanted().unwrap_or(Layer::TOP);
        if wanted != before {
            self.dropping = wanted < before;
        }
        let request =
            if self.dropping { Request::Drop(wanted.above()) } else { Request::Add(wanted) };
        self.repeater.is_due(now, wanted).then_some(request)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_change_is_repeated_quickly_and_then_renewed() {
        let mut requester = Requester::default();
        let sent: Vec<_> = (0..1500)
            .step_by(50)
            .filter_map(|ms| {
                let wanted = Layer(if ms < 1000 { 2 } else { 4 });
                Some((ms, requester.poll(Time::ZERO + Duration::from_millis(ms), wanted)?))
            })
            .collect();
        let (drop, add) = (Request::Drop(Layer(3)), Request::Add(Layer(4)));
        let expected = [
            (0, drop),
            (100, drop),
            (200, drop),
            (700, drop),
            (1000, add),
            (1100, add),
            (1200, add),
        ];
        assert_eq!(sent, expected);
    }
}
