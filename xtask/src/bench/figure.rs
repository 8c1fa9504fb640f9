//! A measurement beside its peer's, and the table of them.

use serde_json::json;

use crate::markdown;

/// How weir's measurement has to compare with the peer's.
#[derive(Clone, Copy)]
pub enum Target {
    /// At least so many times lower.
    Cheaper(f64),
    /// At least so many times higher.
    AtLeast(f64),
    /// At most so many times higher.
    AtMost(f64),
    /// At most so much higher.
    More(f64),
    /// At most this; there is no peer.
    Within(f64),
    /// None: it is only stated.
    None,
}

pub struct Figure {
    pub what: String,
    pub against: &'static str,
    pub unit: &'static str,
    /// Ours and the peer's, from each run.
    pub runs: Vec<(f64, f64)>,
    pub target: Target,
}

/// The median, the least and the most.
pub fn spread(values: impl Iterator<Item = f64>) -> [f64; 3] {
    let mut values: Vec<_> = values.collect();
    values.sort_by(f64::total_cmp);
    [values.get(values.len() / 2), values.first(), values.last()]
        .map(|it| it.copied().unwrap_or(f64::NAN))
}

impl Figure {
    /// Each run has its own, so that a slow moment of the machine hits both sides.
    fn comparison(&self) -> [f64; 3] {
        spread(self.runs.iter().map(|&(ours, peer)| match self.target {
            Target::Cheaper(_) => peer / ours,
            Target::More(_) | Target::Within(_) => ours - peer,
            _ => ours / peer,
        }))
    }

    pub fn is_miss(&self) -> bool {
        let [median, ..] = self.comparison();
        let is_met = match self.target {
            Target::Cheaper(least) | Target::AtLeast(least) => median >= least,
            Target::AtMost(most) | Target::More(most) | Target::Within(most) => median <= most,
            Target::None => true,
        };
        !is_met
    }

    fn medians(&self) -> [f64; 2] {
        [spread(self.runs.iter().map(|it| it.0))[0], spread(self.runs.iter().map(|it| it.1))[0]]
    }

    fn target(&self) -> String {
        match self.target {
            Target::Cheaper(least) => format!("≥ {least}× cheaper"),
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
            let ([ours, peer], [median, least, most]) = (it.medians(), it.comparison());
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
        let [ours, peer] =
            it.medians().map(|value| format!("{value:.*} {}", digits(value), it.unit));
        let [median, least, most] =
            it.comparison().map(|value| format!("{value:.*}", digits(value)));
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
