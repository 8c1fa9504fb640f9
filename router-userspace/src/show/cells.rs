//! The text of the cells that several tables have.

use router_common::units::Rate;

/// The cell for a stream of which `passing` layers out of `all` are forwarded, such as `1.5/3`.
pub fn layers(passing: f64, all: u8, is_cut: bool) -> String {
    if is_cut { format!("cut/{all}") } else { format!("{}/{all}", (passing * 10.0).floor() / 10.0) }
}

/// The cell for a value that may be missing.
pub fn or_dash(value: Option<impl ToString>) -> String {
    value.map_or("-".into(), |value| value.to_string())
}

/// The cell for a rate, with its unit.
pub fn rate(bits_per_second: u64) -> String {
    Rate(bits_per_second).to_string()
}

/// The cell for a round-trip time that may not have been measured.
pub fn round_trip(milliseconds: Option<f64>) -> String {
    or_dash(milliseconds.map(|it| format!("{it:.1}ms")))
}

/// The cell for a list, with commas between its items.
pub fn joined(items: &[impl ToString]) -> String {
    let items: Vec<_> = items.iter().map(ToString::to_string).collect();
    or_dash(Some(items.join(",")).filter(|text| !text.is_empty()))
}
