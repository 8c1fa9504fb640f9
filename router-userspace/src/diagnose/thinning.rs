//! What is left out of a video at one output and why, or why a video that does not fit is left whole.

use router_common::layered::{GateKey, Layer, Obstacle};
use router_common::maps::Reason;
use router_protocols::Policy;
use router_protocols::controller::Status;
use router_protocols::layered::{Branch, Cause, Flow};
use router_protocols::link::Monitor;

use crate::control::explanation::Diagnosis;

/// Explains how a stream is thinned or cut at the output that `gate` names. Returns `None` if the whole
/// stream leaves there and fits the link.
pub fn explain(status: Status<'_>, policy: Policy, gate: GateKey) -> Option<Diagnosis> {
    let flow = status.layered.flows().get(&gate.stream).filter(|flow| flow.format().is_some())?;
    let (branch, link) = (flow.branches.get(&gate.slot)?, status.link(gate.slot)?);
    if branch.is_cut() {
        let detail = format!(
            "its GOPs are cut short: the link has no room for all of its referenced frames, which take {}{}",
            flow.base_rate(),
            oversize(flow, link).map(|it| format!("; {it}")).unwrap_or_default()
        );
        return Some(Diagnosis::new(Reason::Cut.name(), detail));
    }
    let limit = Some(flow.forwarded(branch)).filter(|it| it.layer < flow.top);
    let thinned = limit.map(|it| {
        let cause = Cause::of(branch).meaning();
        if it.layer >= flow.top_picture_layer() {
            return format!("its null packets are left out: {cause}");
        }
        format!("thinned to {it} of {} layers: {cause}", flow.top)
    });
    let is_futile = status.layered.is_cutting_futile(gate.slot);
    let is_too_narrow =
        is_futile || link.capacity().is_some_and(|capacity| flow.base_rate() > capacity);
    let uncut = obstacle(flow, branch, policy, is_futile).filter(|_| is_too_narrow);
    let uncut = uncut.map(|why| {
        format!("the link is too narrow for its referenced frames, but they are not cut: {why}")
    });
    match (thinned, uncut, oversize(flow, link)) {
        (Some(thinned), Some(more), _) | (Some(thinned), None, Some(more)) => {
            Some(Diagnosis::new(Reason::Thinned.name(), format!("{thinned}; {more}")))
        }
        (Some(thinned), None, None) => Some(Diagnosis::new(Reason::Thinned.name(), thinned)),
        (None, Some(uncut), _) => Some(Diagnosis::new(
            if flow.top == Layer::BASE { "no_layers" } else { "not_cut" },
            uncut,
        )),
        (None, None, oversize) => Some(Diagnosis::new("short_buffer", oversize?)),
    }
}

/// Why all or some of the video in a stream of MPEG-TS cannot be read, if that is so.
pub fn unreadable(flow: &Flow) -> Option<Diagnosis> {
    let (obstacle, part) = match flow.obstacle.filter(|it| it.prevents_thinning()) {
        Some(obstacle) => (obstacle, "it"),
        None => (flow.is_scrambled.then_some(Obstacle::Scrambled)?, "one of its programs"),
    };
    Some(Diagnosis::new(
        obstacle.name(),
        format!("{part} cannot be thinned: {}", obstacle.meaning()),
    ))
}

/// What keeps a stream from being cut at one output.
fn obstacle(flow: &Flow, branch: &Branch, policy: Policy, is_futile: bool) -> Option<&'static str> {
    if policy == Policy::Stepwise {
        Some("`policy = \"stepwise\"` never cuts; use \"direct\"")
    } else if branch.is_pinned() {
        Some("its layers are pinned; use `weir set layer` with --cap or --auto")
    } else if let Some(obstacle) = flow.obstacle {
        Some(obstacle.meaning())
    } else {
        is_futile.then_some("traffic that cannot be cut fills the link by itself")
    }
}

/// A warning if the stream's key frames would overflow the link's queue even when that is empty.
fn oversize(flow: &Flow, link: &Monitor) -> Option<String> {
    let (size, buffer) = (flow.key_frame_size, link.buffer()?);
    (u64::from(size) > buffer).then(|| {
        format!(
            "a key frame of {size} bytes may not fit the link's buffer of {buffer}; \
             make that buffer larger and state it as `buffer`, or have the encoder limit its frames"
        )
    })
}
