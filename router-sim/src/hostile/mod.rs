//! Every wire parser, with the state machines behind it, under any bytes at all.
//!
//! The fuzzer and a seeded test drive the same functions. An input is a series of packets, each
//! after two bytes: its length, and a choice of sender and delay.

mod samples;
mod targets;

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use router_common::repair::Tsi;

use crate::router::RELIABLE_PORT;

const SOURCE: IpAddr = IpAddr::V4(Ipv4Addr::new(10, 0, 0, 2));
const GROUP: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::new(239, 2, 2, 2)), RELIABLE_PORT);
const TSI: Tsi = Tsi { id: *b"source", port: 1 };

/// Something that reads packets.
pub struct Target {
    /// Its name as a fuzz target.
    pub name: &'static str,
    /// Gives it an input.
    feed: fn(&[u8]),
    /// Sound packets for it, each with its choice.
    samples: fn() -> Vec<(u8, Vec<u8>)>,
}

/// All of them.
pub const TARGETS: [Target; 7] = [
    Target { name: "router", feed: targets::router, samples: samples::router_samples },
    Target { name: "membership", feed: targets::memberships, samples: samples::membership_samples },
    Target { name: "layered", feed: targets::layers, samples: samples::layered_samples },
    Target { name: "repair", feed: targets::pipes, samples: samples::pgm_samples },
    Target { name: "priority", feed: targets::files, samples: samples::pgm_samples },
    Target { name: "quality", feed: targets::videos, samples: samples::quality_samples },
    Target { name: "ordered", feed: targets::orders, samples: samples::ordered_samples },
];

/// Gives `input` to the target with this `name`.
pub fn feed(name: &str, input: &[u8]) {
    (TARGETS.iter().find(|target| target.name == name).expect("no such target").feed)(input);
}

impl Target {
    /// An input of its sound packets; with `random`, of damaged ones in any order.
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
