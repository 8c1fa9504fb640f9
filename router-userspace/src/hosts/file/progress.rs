//! The line that shows how far a transfer has come. It shows only on a terminal.

use std::time::Duration;

use indicatif::{HumanBytes, ProgressBar, ProgressFinish, ProgressStyle};
use router_hosts::file::Rate;

/// A progress bar for `size` bytes, of which `start` need not be sent. The bar takes the columns that
/// its text leaves.
pub fn bar(size: u64, start: u64) -> ProgressBar {
    let style = ProgressStyle::with_template("{wide_bar} {msg}");
    let style = style.unwrap_or_else(|_| ProgressStyle::default_bar());
    let bar = ProgressBar::new(size).with_style(style).with_finish(ProgressFinish::AndClear);
    bar.set_position(start);
    bar.reset_eta();
    bar
}

/// Moves `bar` to `bytes`. Its text ends with `rest`.
pub fn show(bar: &ProgressBar, bytes: u64, rest: &str) {
    bar.set_position(bytes);
    let rate = Rate((bar.per_sec() * 8.0) as u64);
    bar.set_message(text(bytes, bar.length().unwrap_or(0), rate) + rest);
}

/// Up to 52 columns that say how far `bytes` are of `size`, and how long the rest takes at `rate`.
fn text(bytes: u64, size: u64, rate: Rate) -> String {
    let share =
        format!("{:3}% of {}", (bytes * 100).checked_div(size).unwrap_or(100), HumanBytes(size));
    match (size.saturating_sub(bytes) * 8).checked_div(rate.0) {
        _ if bytes >= size => format!("{share}, checking"),
        Some(seconds @ ..360_000) => {
            format!("{share} at {rate}, {} left", spell(Duration::from_secs(seconds + 1)))
        }
        _ => format!("{share}, waiting"),
    }
}

/// `time` in its two largest units.
fn spell(time: Duration) -> String {
    match time.as_secs() {
        seconds @ ..60 => format!("{seconds}s"),
        seconds @ ..3600 => format!("{}m {:02}s", seconds / 60, seconds % 60),
        seconds => format!("{}h {:02}m", seconds / 3600, seconds / 60 % 60),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_text_has_an_estimate_and_is_short_at_any_size_and_rate() {
        assert_eq!(
            text(1 << 28, 1 << 30, Rate::kbit(80_000)),
            " 25% of 1.00 GiB at 80.0mbit, 1m 21s left"
        );
        for size in [0, 1, 1023 << 20, 1023 << 30, 2 << 40] {
            for rate in (0..35).map(|power| Rate((1 << power) - 1)) {
                assert!(text(size / 2, size, rate).len() <= 52, "{}", text(size / 2, size, rate));
            }
        }
    }
}
