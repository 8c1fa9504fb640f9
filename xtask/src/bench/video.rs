//! Stock encoders across narrow links, through weir and through a bridge: what arrives, and how it looks.

use anyhow::Result;
use testbed::narrows::Narrows;
use testbed::video_job::Reception;
use testbed::{Clip, Encoder, Footage, Score, Viewing};

use super::ceiling::Sizes;
use super::clip_table::{self, Row};
use crate::root::Prepared;

/// One narrow link, and what weir has to get across it.
#[derive(Clone, Copy)]
struct Bottleneck {
    /// The link's rate, as a percentage of the clip's rate.
    rate_percent: u64,
    /// The percentage of the clip's frames that has to arrive intact.
    frames_percent: usize,
}

const LINKS: [Bottleneck; 3] = [
    Bottleneck { rate_percent: 85, frames_percent: 55 },
    Bottleneck { rate_percent: 60, frames_percent: 35 },
    Bottleneck { rate_percent: 40, frames_percent: 15 },
];
const ENCODERS: [Encoder; 10] = [
    Encoder::THREE_B,
    Encoder::X264,
    Encoder::CAMERA,
    Encoder::OPEN_GOP,
    Encoder::DELIMITERS,
    Encoder::SLICES,
    Encoder::X265,
    Encoder::X265_NO_B,
    Encoder::VP8,
    Encoder::VP8_GSTREAMER,
];

/// What one receiver has got.
struct Arrival {
    score: Score,
    viewing: Viewing,
}

/// One encoder and clip across one link.
struct Cell {
    weir: Arrival,
    bridge: Arrival,
    /// The most frames that any router which only drops could get across.
    ceiling: usize,
    /// The fewest frames that weir has to get across intact. It is `None` for a cell that is only
    /// reported.
    target: Option<usize>,
}

impl Cell {
    fn is_miss(&self) -> bool {
        self.weir.score.damaged > 0
            || self.target.is_some_and(|least| self.weir.score.intact < least)
    }

    fn frames(&self) -> String {
        let [weir, bridge] = [&self.weir, &self.bridge].map(|it| it.score);
        format!("{weir}{} of {}; {bridge}", if self.is_miss() { " MISS" } else { "" }, self.ceiling)
    }

    fn looks(&self) -> String {
        let describe = |it: &Arrival| {
            format!("{:.1} dB, {:.1} s", it.viewing.psnr, it.viewing.longest_freeze.as_secs_f64())
        };
        format!("{}; {}", describe(&self.weir), describe(&self.bridge))
    }
}

pub fn run(prepared: &Prepared) -> Result<()> {
    let mut rows = Vec::new();
    for footage in [Footage::Cockatoo, Footage::Handheld] {
        for encoder in ENCODERS {
            eprintln!("Playing {} from {}", footage.name(), encoder.name);
            let cells = measure(prepared, encoder, footage)?;
            cells.iter().for_each(|cell| eprintln!("  {}; {}", cell.frames(), cell.looks()));
            rows.push(Row { footage, encoder, cells });
        }
    }
    let percents = LINKS.map(|link| link.rate_percent);
    clip_table::print(clip_table::FRAMES, percents, &rows, Cell::frames);
    clip_table::print(
        "PSNR and the longest freeze through weir; through a bridge",
        percents,
        &rows,
        Cell::looks,
    );
    clip_table::require_targets(&rows, Cell::is_miss)
}

fn measure(
    Prepared { weir, directory }: &Prepared,
    encoder: Encoder,
    footage: Footage,
) -> Result<Vec<Cell>> {
    let (clip, percents) =
        (Clip::encode(encoder, footage, directory)?, LINKS.map(|link| link.rate_percent));
    let arrivals = |receptions: Vec<Reception>| -> Result<Vec<Arrival>> {
        receptions
            .iter()
            .map(|it| Ok(Arrival { score: it.score, viewing: Viewing::of(&clip, it)? }))
            .collect()
    };
    let bridged = Narrows::new("bridged", &clip, &percents)?;
    let without = arrivals(bridged.play(&clip, None)?)?;
    let routed = Narrows::new("routed", &clip, &percents)?;
    let with = arrivals(routed.play(&clip, Some(&routed.start(weir, "xdp")?))?)?;
    let sizes = Sizes::of(&clip)?;
    let cell = |(link, (weir, bridge)): (usize, (Arrival, Arrival))| {
        // How many pictures of H.264 are shown after a cut in an open GOP depends on the decoder.
        let is_only_reported = encoder == Encoder::OPEN_GOP && link > 0;
        let target = (!is_only_reported)
            .then(|| (weir.score.sent * LINKS[link].frames_percent).div_ceil(100));
        Cell { weir, bridge, ceiling: sizes.ceiling(routed.kilobits[link]), target }
    };
    Ok(with.into_iter().zip(without).enumerate().map(cell).collect())
}
