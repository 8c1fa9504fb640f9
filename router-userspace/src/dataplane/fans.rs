//! Gives the busiest sets of outputs a devmap each, so that XDP makes no copies for other devices.
//!
//! A set without one is copied to every device, so whatever happens here, no packet is lost.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use anyhow::Result;
use aya::programs::ProgramFd;
use router_common::copies::Fan;
use router_common::interface::{Outputs, Slot};

use super::Maps;

impl Maps {
    /// Due before the device in a slot changes.
    pub fn forget_fans(&mut self) {
        self.sets.clear();
    }

    /// Reads the demand since the last call, and follows it. `index` gives the device in a slot.
    pub fn assign_fans(
        &mut self,
        index: impl Fn(Slot) -> Option<u32>,
        program: &ProgramFd,
    ) -> Result<()> {
        let mut sets = self.sets.entries();
        sets.sort_by_key(|(_, fan)| Reverse(fan.packets));
        // One that is given up stays unused until the next call, since packets may be on their way to it.
        let mut taken: BTreeSet<u32> = sets.iter().map(|(_, fan)| fan.number).collect();
        for rank in 0..sets.len() {
            let (outputs, Fan { mut number, packets }) = sets[rank];
            if packets == 0 {
                if number == 0 {
                    self.sets.remove(outputs);
                }
                continue;
            }
            let fits = |number: u32| self.fans[number as usize - 1].len() >= outputs.0.count_ones();
            let free = (1..=self.fans.len() as u32).find(|it| fits(*it) && !taken.contains(it));
            let is_idler = |it: &&mut (Outputs, Fan)| {
                it.1.number != 0 && fits(it.1.number) && it.1.packets < packets.div_ceil(2)
            };
            match (number, free) {
                (0, Some(free)) => {
                    taken.insert(free);
                    number = self
                        .fill_fan(free, outputs.iter().map(&index), program)
                        .map_or(0, |()| free);
                }
                (0, None) => {
                    if let Some((_, idler)) = sets[rank + 1..].iter_mut().rev().find(is_idler) {
                        idler.number = 0;
                    }
                }
                _ => {}
            }
            self.sets.set(outputs, Fan { number, packets: 0 })?;
        }
        Ok(())
    }

    fn fill_fan(
        &mut self,
        number: u32,
        devices: impl Iterator<Item = Option<u32>>,
        program: &ProgramFd,
    ) -> Result<()> {
        let (fan, mut devices) = (&mut self.fans[number as usize - 1], devices.flatten());
        for place in 0..fan.len() {
            match devices.next() {
                Some(index) => fan.set(place, index, Some(program), 0)?,
                None => super::maps::vacate(fan, place),
            }
        }
        Ok(())
    }
}
