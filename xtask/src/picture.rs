//! Drawing plots.

use anyhow::{Context, Result, anyhow};
use plotters::coord::Shift;
use plotters::prelude::*;
use router_sim::results::Plot;

/// The font of all lettering, from Debian's fonts-dejavu-core.
const FONT_FILE: &str = "/usr/share/fonts/truetype/dejavu/DejaVuSans.ttf";
pub const FONT: &str = "sans-serif";
/// The colours of the curves, chosen so that colour-blind readers can tell them apart too.
const COLOURS: [RGBColor; 7] = [
    RGBColor(213, 94, 0),
    RGBColor(0, 114, 178),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(0, 0, 0),
];

pub type Area<'a> = DrawingArea<BitMapBackend<'a>, Shift>;

/// A white picture, which `present` writes to `path`.
pub fn canvas(path: &std::path::Path, size: (u32, u32)) -> Result<Area<'_>> {
    let font = std::fs::read(FONT_FILE).with_context(|| format!("cannot read {FONT_FILE}"))?;
    plotters::style::register_font(FONT, FontStyle::Normal, font.leak())
        .map_err(|_| anyhow!("{FONT_FILE} is damaged"))?;
    let area = BitMapBackend::new(path, size).into_drawing_area();
    area.fill(&WHITE)?;
    Ok(area)
}

pub fn draw(area: &Area<'_>, Plot { title, axes, curves }: &Plot) -> Result<()> {
    let points = || curves.iter().flat_map(|(_, points)| points);
    let left = points().map(|point| point.0).fold(f64::INFINITY, f64::min);
    let right = points().map(|point| point.0).fold(left + 1.0, f64::max);
    let highest = points().map(|point| point.1).fold(0.1, f64::max);
    let lowest = points().map(|point| point.1).fold(highest, f64::min);
    // Decibels have no natural zero. The room at the top is for the legend.
    let bottom = if axes.y.ends_with("dB") { lowest.floor() } else { 0.0 };
    let top = bottom + (highest - bottom) * (1.15 + 0.1 * curves.len() as f64);
    let mut chart = ChartBuilder::on(area)
        .caption(title, (FONT, 20))
        .margin(12)
        .x_label_area_size(38)
        .y_label_area_size(52)
        .build_cartesian_2d(left..right, bottom..top)?;
    let plain = |value: &f64| ((value * 100.0).round() / 100.0).to_string();
    (chart.configure_mesh().x_desc(axes.x).y_desc(axes.y).label_style((FONT, 14)))
        .x_label_formatter(&plain)
        .y_label_formatter(&plain)
        .max_light_lines(0)
        .bold_line_style(BLACK.mix(0.08))
        .draw()?;
    // With two curves for each policy, each policy keeps its hue.
    let order: &[usize] = if curves.len() > 2 { &[0, 2, 1, 3, 4, 5, 6] } else { &[0, 1] };
    for ((name, points), &colour) in curves.iter().zip(order.iter().cycle()) {
        let style = COLOURS[colour].stroke_width(2);
        let series = chart.draw_series(LineSeries::new(points.iter().copied(), style))?;
        series.label(name).legend(move |(x, y)| PathElement::new([(x, y), (x + 18, y)], style));
    }
    let mut legend = chart.configure_series_labels();
    legend.position(SeriesLabelPosition::UpperRight).background_style(WHITE.mix(0.8));
    Ok(legend.label_font((FONT, 14)).draw()?)
}
