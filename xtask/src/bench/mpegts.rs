//! MPEG-TS with sound from stock ffmpeg across narrow links, through weir and through a bridge.

use anyhow::Result;
use testbed::broadcast::{Broadcast, Carriage};
use testbed::narrows::Narrows;
use testbed::{Clip, Delivery, Encoder, Footage};

use super::ceiling::Sizes;
use super::clip_table::{self, Row};
use crate::root::Prepared;

/// The rates of the links, as percentages of the stream's.
const LINKS: [u64; 3] = [85, 60, 40];
/// The percentage of the frames that has to cross each link intact.
const SHARES: [usize; 3] = [55, 30, 10];
const ENCODERS: [Encoder; 4] = [Encoder::MPEG2, Encoder::X264_TV, Encoder::X265_TV, Encoder::X265];

/// One encoder and clip across one link.
struct Cell {
    weir: Delivery,
    bridge: Delivery,
    /// The most frames that any router which only drops could get across.
    ceiling: usize,
    share: usize,
}

impl Cell {
    fn is_miss(&self) -> bool {
        !self.weir.is_clean(self.share)
    }

    fn text(&self) -> String {
        let [weir, bridge] = [&self.weir, &self.bridge].map(|it| it.score);
        let faults: String = self.weir.faults().iter().map(|it| format!(" ({it})")).collect();
        format!(
            "{weir}{}{faults} of {}; {bridge}",
            if self.is_miss() { " MISS" } else { "" },
            self.ceiling
        )
    }
}

pub fn run(prepared: &Prepared) -> Result<()> {
    let mut rows = Vec::new();
    for footage in [Footage::Pattern, Footage::Cockatoo, Footage::Handheld] {
        for encoder in ENCODERS {
            eprintln!("Playing {} from {}", footage.name(), encoder.name);
            rows.push(Row { footage, encoder, cells: measure(prepared, encoder, footage)? });
        }
    }
    clip_table::print(clip_table::FRAMES, LINKS, &rows, Cell::text);
    clip_table::require_targets(&rows, Cell::is_miss)
}

fn measure(
    Prepared { weir, directory }: &Prepared,
    encoder: Encoder,
    footage: Footage,
) -> Result<Vec<Cell>> {
    let broadcast =
        Broadcast::new(Clip::encode(encoder, footage, directory)?, Carriage::Udp, directory)?;
    let without =
        broadcast.play(&Narrows::for_rate("bridged", broadcast.kilobits, &LINKS)?, None)?;
    let routed = Narrows::for_rate("routed", broadcast.kilobits, &LINKS)?;
    let with = broadcast.play(&routed, Some(&routed.start(weir, "xdp")?))?;
    let sizes = Sizes::in_multiplex(&broadcast)?;
    let cell = |(link, (weir, bridge)): (usize, _)| Cell {
        weir,
        bridge,
        ceiling: sizes.ceiling(routed.kilobits[link]),
        share: SHARES[link],
    };
    Ok(with.into_iter().zip(without).enumerate().map(cell).collect())
}
