//! One way of forwarding, and timing two of them in turns.

use anyhow::{Context, Result};
use testbed::load::{Generator, Relay};
use testbed::{Weir, wait_until};

use super::figure::Pair;
use super::profile;
use super::rig::{Rig, Workload, outputs};

/// One way of forwarding.
pub struct Contender<'a> {
    pub name: &'static str,
    rig: &'a Rig,
    generator: Generator,
    /// A rig with the same input and no router, and the generator that sends into it.
    empty: (&'a Rig, Generator),
    pub weir: Option<Weir<'a>>,
    pub relay: Option<Relay>,
}

impl<'a> Contender<'a> {
    pub fn new(name: &'static str, rig: &'a Rig, empty: &'a Rig) -> Result<Self> {
        let generator = |rig: &Rig| Generator::new(&rig.bench, "source");
        Ok(Self {
            name,
            rig,
            generator: generator(rig)?,
            empty: (empty, generator(empty)?),
            weir: None,
            relay: None,
        })
    }

    fn time(&mut self, load: Workload) -> Result<f64> {
        self.rig.time(&mut self.generator, load, || self.relay.as_mut().map_or(Ok(()), Relay::pump))
    }

    /// The nanoseconds that forwarding one packet takes, without the time of the generator itself.
    pub fn cost(&mut self, load: Workload) -> Result<f64> {
        let (own, (rig, generator)) = (self.time(load)?, &mut self.empty);
        let empty = rig.time(generator, Workload { copies: 1.0, ..load }, || Ok(()))?;
        // Noise can make the difference negative, and a ratio over that would count in weir's favour.
        Ok((own - empty).max(1.0))
    }

    /// Starts the stream of `load` anew, with only its base layer leaving by the first `thinned` outputs, and waits
    /// until it comes out as it should.
    pub fn start(&mut self, load: Workload, thinned: u8) -> Result<()> {
        // Unreferenced frames alone do not show what codec they are of. A new generator starts with a key frame.
        self.generator = Generator::new(&self.rig.bench, "source")?;
        for name in outputs(thinned) {
            let weir = self.weir.as_ref().context("only weir can be told to thin")?;
            weir.ask(&format!("set layer {name} {} --pin 1", load.pattern.group))?;
        }
        wait_until("the stream to settle", || Ok(self.time(load).is_ok()))
    }

    /// Logs where the time goes.
    pub fn profile(&mut self, what: &str, load: Workload) -> Result<()> {
        profile::print(&self.rig.bench, what, || self.time(load).map(drop))
    }
}

/// Repeats `turn`, and returns the results. A third as many turns come first and are discarded, so that caches fill
/// and the controller settles.
pub fn take_turns(runs: usize, mut turn: impl FnMut() -> Result<Pair>) -> Result<Vec<Pair>> {
    let warming = runs.div_ceil(3);
    Ok((0..warming + runs).map(|_| turn()).collect::<Result<Vec<_>>>()?.split_off(warming))
}
