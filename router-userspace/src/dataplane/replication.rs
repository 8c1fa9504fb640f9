//! Gives each of the busiest sets of outputs a replication group, which is a devmap of just those
//! devices, so that XDP makes no copies for other devices.
//!
//! A packet for a set without one is copied to every device, so whatever happens here, no packet is
//! lost.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use anyhow::Result;
use aya::programs::ProgramFd;
use router_common::maps::{Outputs, ReplicationGroup, Slot};

use super::Maps;

/// A set of outputs that packets have gone to, and its entry in the map `SETS`.
struct Set {
    outputs: Outputs,
    group: ReplicationGroup,
}

impl Maps {
    /// Takes the devmaps away from all sets of outputs. Call it before the device in a slot
    /// changes.
    pub fn forget_replication_groups(&mut self) {
        self.sets.clear();
    }

    /// Reads how many packets each set of outputs has had since the last call, and gives the
    /// devmaps to the busiest. `index` gives the ifindex of the device in a slot, and `program` is
    /// the egress program.
    pub fn assign_replication_groups(
        &mut self,
        index: impl Fn(Slot) -> Option<u32>,
        program: &ProgramFd,
    ) -> Result<()> {
        let entries = self.sets.entries().into_iter();
        let mut sets: Vec<_> = entries.map(|(outputs, group)| Set { outputs, group }).collect();
        sets.sort_by_key(|set| Reverse(set.group.packets));
        // A devmap that is given up stays unused until the next call, since packets may be on their
        // way to it.
        let mut taken: BTreeSet<u32> = sets.iter().map(|set| set.group.number).collect();
        for rank in 0..sets.len() {
            let Set { outputs, group: ReplicationGroup { mut number, packets } } = sets[rank];
            if packets == 0 {
                if number == 0 {
                    self.sets.remove(outputs);
                }
                continue;
            }
            let fits = |number: u32| {
                self.replication_groups[number as usize - 1].len() >= outputs.0.count_ones()
            };
            let free = (1..=self.replication_groups.len() as u32)
                .find(|it| fits(*it) && !taken.contains(it));
            let is_idler = |group: &&mut ReplicationGroup| {
                group.number != 0 && fits(group.number) && group.packets < packets.div_ceil(2)
            };
            match (number, free) {
                (0, Some(free)) => {
                    taken.insert(free);
                    number = self
                        .fill_devmap(free, outputs.iter().map(&index), program)
                        .map_or(0, |()| free);
                }
                (0, None) => {
                    let mut quieter = sets[rank + 1..].iter_mut().rev().map(|set| &mut set.group);
                    if let Some(idler) = quieter.find(is_idler) {
                        idler.number = 0;
                    }
                }
                _ => {}
            }
            self.sets.set(outputs, ReplicationGroup { number, packets: 0 })?;
        }
        Ok(())
    }

    /// Makes the devmap with this `number` hold `devices` and no others.
    fn fill_devmap(
        &mut self,
        number: u32,
        devices: impl Iterator<Item = Option<u32>>,
        program: &ProgramFd,
    ) -> Result<()> {
        let (devmap, mut devices) =
            (&mut self.replication_groups[number as usize - 1], devices.flatten());
        for place in 0..devmap.len() {
            match devices.next() {
                Some(index) => devmap.set(place, index, Some(program), 0)?,
                None => super::maps::vacate(devmap, place),
            }
        }
        Ok(())
    }
}
