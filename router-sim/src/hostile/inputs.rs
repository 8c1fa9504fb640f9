//! The list of fuzz targets, and the making of sound and damaged inputs for them.

use super::{samples, targets};

/// A parser with the state machines behind it, which has to survive any input.
pub struct FuzzTarget {
    /// The name that `cargo xtask fuzz` knows the target by.
    pub name: &'static str,
    /// Runs the target on one input.
    feed: fn(&[u8]),
    /// Makes valid packets for the target, each with the byte that picks its sender and delay.
    samples: fn() -> Vec<(u8, Vec<u8>)>,
}

/// Every fuzz target.
pub const TARGETS: [FuzzTarget; 8] = [
    FuzzTarget { name: "router", feed: targets::router, samples: samples::router_samples },
    FuzzTarget {
        name: "membership",
        feed: targets::memberships,
        samples: samples::membership_samples,
    },
    FuzzTarget { name: "layered", feed: targets::layers, samples: samples::layered_samples },
    FuzzTarget { name: "mpegts", feed: targets::multiplexes, samples: samples::mpegts_samples },
    FuzzTarget { name: "repair", feed: targets::pipes, samples: samples::pgm_samples },
    FuzzTarget { name: "priority", feed: targets::files, samples: samples::pgm_samples },
    FuzzTarget { name: "quality", feed: targets::videos, samples: samples::quality_samples },
    FuzzTarget { name: "ordered", feed: targets::orders, samples: samples::ordered_samples },
];

/// Gives `input` to the target with this `name`.
pub fn feed(name: &str, input: &[u8]) {
    (TARGETS.iter().find(|target| target.name == name).expect("no such target").feed)(input);
}

impl FuzzTarget {
    /// Makes an input from the target's valid packets. With `random` they are damaged and shuffled.
    pub fn input(&self, mut random: Option<&mut fastrand::Rng>) -> Vec<u8> {
        let (samples, mut input) = ((self.samples)(), Vec::new());
        for (index, (choice, packet)) in samples.iter().chain(&samples).enumerate() {
            let (mut choice, mut packet) = (*choice, packet.clone());
            if let Some(random) =
                random.as_deref_mut().filter(|it| index >= samples.len() || it.get_seed() % 2 == 0)
            {
                (choice, packet) = samples[random.usize(..samples.len())].clone();
                choice ^= random.u8(..) & 0xf0;
                mutate(&mut packet, random);
            }
            packet.truncate(u8::MAX.into());
            input.extend([packet.len() as u8, choice].iter().chain(&packet));
        }
        input
    }
}

/// Damages about two packets in three, mostly in ways that parsers find hard.
pub fn mutate(packet: &mut Vec<u8>, random: &mut fastrand::Rng) {
    for _ in 0..random.u8(..3) {
        let (at, extreme) =
            (random.usize(..=packet.len()), [0, 0xff, 0x80, 0x7f][random.usize(..4)]);
        match random.u8(..8) {
            0 => packet.truncate(at),
            1 => packet.insert(at, random.u8(..)),
            2 | 3 => packet
                .iter_mut()
                .skip(at)
                .take(1 << random.u8(..4))
                .for_each(|byte| *byte = extreme),
            4 | 5 => {
                packet.iter_mut().skip(at).take(1).for_each(|byte| *byte ^= 1 << random.u8(..8));
            }
            _ => packet.iter_mut().skip(at).take(1).for_each(|byte| *byte = random.u8(..)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn damaged_packets_cause_no_panic_and_no_flood() {
        for target in TARGETS {
            assert!((target.samples)().len() >= 4, "{}", target.name);
            for seed in 0..1500 {
                let input = target.input(Some(&mut fastrand::Rng::with_seed(seed)));
                let result = std::panic::catch_unwind(|| (target.feed)(&input));
                assert!(result.is_ok(), "{} with seed {seed}", target.name);
            }
        }
    }
}
