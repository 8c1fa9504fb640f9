//! A measurement beside its peer's, and the table of them.

use serde_json::json;

use crate::markdown;

/// How weir's measurement has to compare with the peer's.
#[derive(Clone, Copy)]
pub enum Target {
    /// weir's measurement is at least this many times the peer's.
    AtLeast(f64),
    /// weir's measurement is at most this many times the peer's.
    AtMost(f64),
    /// weir's measurement exceeds the peer's by at most this much.
    More(f64),
    /// weir's measurement is at most this much. There is no peer.
    Within(f64),
    /// The figure has no target, and is only stated.
    None,
}

/// weir's measurement and the peer's, from one run.
#[derive(Clone, Copy)]
pub struct Pair {
    pub ours: f64,
    /// The peer's measurement, which is zero for a figure that has no peer.
    pub peer: f64,
}

/// One row of the table of results.
pub struct Figure {
    pub what: String,
    /// The name of the peer, which is empty for a figure that has none.
    pub against: &'static str,
    pub unit: &'static str,
    pub runs: Vec<Pair>,
    pub target: Target,
}

/// The median and the range of some measurements.
pub struct Spread {
    pub median: f64,
    pub least: f64,
    pub most: f64,
}

impl Spread {
    pub fn of(values: impl Iterator<Item = f64>) -> Self {
        let mut values: Vec<_> = values.collect();
        values.sort_by(f64::total_cmp);
        let [median, least, most] = [values.get(values.len() / 2), values.first(), values.last()]
            .map(|it| it.copied().unwrap_or(f64::NAN));
        Self { median, least, most }
    }

    /// The same without the lowest and the highest quarter, which on a shared machine show only its noise.
    fn of_middle_half(values: impl Iterator<Item = f64>) -> Self {
        let mut values: Vec<_> = values.collect();
        values.sort_by(f64::total_cmp);
        let quarter = values.len() / 4;
        Self::of(values[quarter..values.len() - quarter].iter().copied())
    }
}

impl Figure {
    /// The ratio or the difference that the target is about. It is worked out for each run by
    /// itself, so that a slow moment of the machine hits both sides.
    fn comparison(&self) -> Spread {
        Spread::of_middle_half(self.runs.iter().map(|&Pair { ours, peer }| match self.target {
            Target::More(_) | Target::Within(_) => ours - peer,
            _ if self.against.is_empty() => ours,
            _ => ours / peer,
        }))
    }

    pub fn is_miss(&self) -> bool {
        let median = self.comparison().median;
        let is_met = match self.target {
            Target::AtLeast(least) => median >= least,
            Target::AtMost(most) | Target::More(most) | Target::Within(most) => median <= most,
            Target::None => true,
        };
        !is_met
    }

    fn medians(&self) -> Pair {
        let median = |side: fn(&Pair) -> f64| Spread::of(self.runs.iter().map(side)).median;
        Pair { ours: median(|it| it.ours), peer: median(|it| it.peer) }
    }

    fn target(&self) -> String {
        match self.target {
            Target::AtLeast(least) => format!("≥ {least}×"),
            Target::AtMost(most) => format!("≤ {most}×"),
            Target::More(most) => format!("≤ {most} {} more", self.unit),
            Target::Within(most) => format!("≤ {most} {}", self.unit),
            Target::None => String::new(),
        }
    }
}

pub fn print(figures: &[Figure], as_json: bool) {
    if as_json {
        let entry = |it: &Figure| {
            let (Pair { ours, peer }, Spread { median, least, most }) =
                (it.medians(), it.comparison());
            json!({
                "what": it.what, "against": it.against, "unit": it.unit, "weir": ours, "peer": peer,
                "result": { "median": median, "least": least, "most": most },
                "target": it.target(), "miss": it.is_miss(),
            })
        };
        println!(
            "{:#}",
            json!({ "version": 1, "figures": figures.iter().map(entry).collect::<Vec<_>>() })
        );
        return;
    }
    let row = |it: &Figure| {
        let digits = |value: f64| if value.abs() < 10.0 { 2 } else { 0 };
        let (Pair { ours, peer }, Spread { median, least, most }) = (it.medians(), it.comparison());
        let [ours, peer] =
            [ours, peer].map(|value| format!("{value:.*} {}", digits(value), it.unit));
        let [median, least, most] =
            [median, least, most].map(|value| format!("{value:.*}", digits(value)));
        let result =
            format!("{median} ({least} to {most}){}", if it.is_miss() { " MISS" } else { "" });
        let peer = if it.against.is_empty() { String::new() } else { peer };
        vec![it.what.clone(), it.against.into(), ours, peer, result, it.target()]
    };
    markdown::print(
        &["what", "against", "weir", "peer", "result", "target"],
        figures.iter().map(row),
    );
}
