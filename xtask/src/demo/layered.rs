//! The same clip across the same narrow link, without weir and with.

use std::path::Path;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use plotters::prelude::*;
use router_sim::results::{Axes, Plot};
use testbed::video_job::{self, GROUP, RECEIVERS, Reception, send_with_ffmpeg};
use testbed::{Clip, Encoder, Footage, Frame, Score, Weir};

use crate::markdown;
use crate::picture::{self, Area, FONT};
use crate::root::Prepared;

const FRAME_WIDTH: u32 = 640;
const FRAME_HEIGHT: u32 = 360;
const CAPTION_HEIGHT: u32 = 36;
const PLOT_HEIGHT: u32 = 300;

/// The load and the queue of the narrow link at one moment.
struct Sample {
    second: f64,
    kilobits: f64,
    queue_percent: f64,
}

pub fn run(Prepared { weir, directory }: &Prepared) -> Result<()> {
    eprintln!("Encoding ten seconds of real footage with x264's default settings");
    let clip = Clip::encode(Encoder::X264, Footage::Cockatoo, directory)?;
    let kilobits = video_job::narrow_kilobits(&clip);
    eprintln!("The clip has {} kbit/s; the narrow link carries {kilobits}", clip.kilobits);

    eprintln!("Playing it through a plain Linux bridge");
    let bridge = video_job::bench("bridged", kilobits)?;
    let without =
        video_job::play(&bridge, &clip, None, || send_with_ffmpeg(&bridge, &clip), || Ok(()))?;

    eprintln!("Playing it through weir");
    let bench = video_job::bench("routed", kilobits)?;
    let weir = Weir::start(&bench, "router", weir, &video_job::config("auto", kilobits))?;
    let (mut start, mut samples) = (None, Vec::new());
    let watch = || {
        let (output, link) =
            (weir.output(&GROUP.ip().to_string(), "down0")?, weir.interface("down0")?);
        let number = |value: &serde_json::Value| value.as_f64().unwrap_or(0.0);
        samples.extend((!output.is_null()).then(|| Sample {
            second: start.get_or_insert_with(Instant::now).elapsed().as_secs_f64(),
            kilobits: number(&link["load_bits"]) / 1000.0,
            queue_percent: 100.0 * number(&link["queue_bytes"]) / number(&link["buffer_bytes"]),
        }));
        Ok(())
    };
    let with =
        video_job::play(&bench, &clip, Some(&weir), || send_with_ffmpeg(&bench, &clip), watch)?;

    let mut rows = Vec::new();
    for (router, receptions) in [("Linux bridge", &without), ("weir", &with)] {
        for (receiver, reception) in RECEIVERS.into_iter().zip(receptions) {
            let Score { intact, damaged, sent } = reception.score;
            let counts =
                [intact, damaged, sent.saturating_sub(intact + damaged)].map(|it| it.to_string());
            rows.push([router.into(), receiver.into()].into_iter().chain(counts).collect());
        }
    }
    markdown::print(&["through", "receiver", "intact", "damaged", "missing"], rows.into_iter());
    let path = directory.join("demo.png");
    let ([narrow_without, _], [narrow_with, _]) = (&without, &with);
    draw(&path, &clip, narrow_without, narrow_with, &samples)?;
    println!("\nPicture: {}", path.display());
    ensure!(
        with.iter().all(|it| it.score.damaged == 0),
        "frames were damaged on their way through weir"
    );
    Ok(())
}

/// One frame of what a receiver has got.
#[derive(Clone, Copy)]
struct Still<'a> {
    reception: &'a Reception,
    /// The position of the frame among the frames of the reception.
    index: usize,
}

/// The same frame of the clip in the reception `without` weir and in the reception `with` weir.
/// It is the middle one of the frames that the bridge damaged, so neither its best nor its worst.
fn common_frame<'a>(
    clip: &Clip,
    without: &'a Reception,
    with: &'a Reception,
) -> Option<[Still<'a>; 2]> {
    let stills = |(index, frame): (usize, &Frame)| {
        let twin = with.frames.iter().position(|it| it.number == frame.number)?;
        Some([Still { reception: without, index }, Still { reception: with, index: twin }])
    };
    let damaged = without.frames.iter().enumerate().filter(|(_, frame)| !clip.has(frame));
    let candidates: Vec<_> = damaged.filter_map(stills).collect();
    candidates.get(candidates.len() / 2).copied()
}

/// Draws one frame without weir and with weir, above plots of the narrow link.
fn draw(
    path: &Path,
    clip: &Clip,
    without: &Reception,
    with: &Reception,
    samples: &[Sample],
) -> Result<()> {
    let [bridged, routed] = common_frame(clip, without, with)
        .context("the bridge damaged no frame, so there is nothing to compare")?;
    let (width, height) = (2 * FRAME_WIDTH, CAPTION_HEIGHT + FRAME_HEIGHT);
    let canvas = picture::canvas(path, (width, height + PLOT_HEIGHT))?;
    let (frames, plots) = canvas.split_vertically(height);
    let (left, right) = frames.split_horizontally(FRAME_WIDTH);
    draw_frame(&left, "Linux bridge", bridged)?;
    draw_frame(&right, "weir", routed)?;
    let plot = |title: &str, unit, name: &str, value: fn(&Sample) -> f64| Plot {
        title: title.into(),
        axes: Axes { x: "seconds", y: unit },
        curves: vec![(name.into(), samples.iter().map(|it| (it.second, value(it))).collect())],
    };
    let load =
        plot("What weir lets onto the narrow link", "kbit/s", "over the last second", |it| {
            it.kilobits
        });
    let queue = plot("The link's queue", "% of its buffer", "with weir", |it| it.queue_percent);
    let (left, right) = plots.split_horizontally(FRAME_WIDTH);
    picture::draw(&left, &load)?;
    picture::draw(&right, &queue)?;
    Ok(canvas.present()?)
}

fn draw_frame(area: &Area<'_>, name: &str, Still { reception, index }: Still<'_>) -> Result<()> {
    let Score { intact, damaged, .. } = reception.score;
    let caption = format!(
        "{name}: {intact} intact, {damaged} damaged (frame {})",
        reception.frames[index].number
    );
    area.draw_text(&caption, &(FONT, 22).into_text_style(area), (10, 7))?;
    let pixels = Frame::pixels(&reception.recording, index, FRAME_WIDTH, FRAME_HEIGHT)?;
    let frame = BitMapElement::with_owned_buffer(
        (0, CAPTION_HEIGHT as i32),
        (FRAME_WIDTH, FRAME_HEIGHT),
        pixels,
    );
    Ok(area.draw(&frame.context("ffmpeg gave no picture")?)?)
}
