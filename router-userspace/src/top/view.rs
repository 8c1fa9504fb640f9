//! Laying the rows of `weir top` out for the terminal's present size.

use ratatui::Frame;
use ratatui::layout::{Constraint, Layout};
use ratatui::style::Stylize;
use ratatui::text::{Line, Span};
use ratatui::widgets::Paragraph;

use super::model::{Cell, Model, Section};
use crate::terminal;

const BARS: [char; 9] = [' ', '▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];
/// The spaces between two columns.
const GAP: usize = 2;

/// Draws the whole screen. `scrolled` is the number of lines that are hidden above the screen, and is
/// reduced if it would scroll past the last line.
pub fn draw(frame: &mut Frame<'_>, model: &Model, scrolled: &mut usize) {
    let [top, body, bottom] =
        Layout::vertical([Constraint::Length(1), Constraint::Fill(1), Constraint::Length(1)])
            .areas(frame.area());
    let all: Vec<_> =
        model.sections.iter().flat_map(|section| lines(section, body.width.into())).collect();
    let hidden = all.len().saturating_sub(body.height.into());
    *scrolled = hidden.min(*scrolled);
    let footer = match (&model.trouble, hidden - *scrolled) {
        (Some(trouble), _) => terminal::harmless(trouble).red(),
        (None, _) if hidden == 0 => "q quits".dim(),
        (None, below) => format!("q quits, ↑ ↓ scroll; {below} more lines below").dim(),
    };
    frame.render_widget(terminal::harmless(&model.title).bold(), top);
    frame.render_widget(
        Paragraph::new(
            all.into_iter().skip(*scrolled).take(body.height.into()).collect::<Vec<_>>(),
        ),
        body,
    );
    frame.render_widget(footer, bottom);
}

/// The lines of one section. Columns of text take the room that they need, and the sparklines share
/// the rest of the `width`.
fn lines(Section { headings, rows, if_empty }: &Section, width: usize) -> Vec<Line<'static>> {
    let length = |cell: &Cell| {
        if let Cell::Text(text) = cell { terminal::harmless(text).chars().count() } else { 0 }
    };
    let needed = |column: usize| {
        rows.iter().map(|row| length(&row[column])).fold(headings[column].len(), usize::max)
    };
    // Widths are rounded up, so that columns do not jump with every digit.
    let widths: Vec<usize> =
        (0..headings.len()).map(|column| needed(column).next_multiple_of(3)).collect();
    let spare = width.saturating_sub(widths.iter().sum::<usize>() + GAP * (widths.len() - 1));
    let each = spare / headings.iter().filter(|it| it.is_empty()).count().max(1);
    let widths = || widths.iter().map(|&width| if width == 0 { each } else { width } + GAP);
    let heading: String =
        headings.iter().zip(widths()).map(|(it, width)| format!("{it:width$}")).collect();
    let span = |(cell, width): (&Cell, usize)| match cell {
        Cell::Text(text) => Span::from(format!("{:width$}", terminal::harmless(text))),
        Cell::Line(values) => format!("{:width$}", sparkline(values, width - GAP)).cyan(),
    };
    let rows = rows.iter().map(|row| row.iter().zip(widths()).map(span).collect());
    let mut lines: Vec<Line<'_>> =
        [Line::default(), heading.reversed().into()].into_iter().chain(rows).collect();
    if lines.len() == 2 {
        lines.push(if_empty.dim().into());
    }
    lines
}

fn sparkline(values: &[f64], width: usize) -> String {
    let bar = |value: &f64| BARS[(value.clamp(0.0, 1.0) * 8.0).ceil() as usize];
    values[values.len().saturating_sub(width)..].iter().map(bar).collect()
}
