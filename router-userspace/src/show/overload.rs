//! The words for a link that is overloaded, and for a channel that is held back. `show`, `explain`, `doctor`
//! and the log all use these.

use router_common::maps::{RouteKey, Slot};
use router_common::units::Rate;
use router_protocols::channel::Traffic;

use super::cells::rate;
use crate::control::report::{ChannelRate, OverloadEntry};
use crate::status::RouterStatus;

/// The latest overload of the link of `slot`, if it has had one.
pub fn entry(status: RouterStatus<'_>, slot: Slot) -> Option<OverloadEntry> {
    let overload = status.controller.channels.overload(slot)?;
    let channel = |&(key, rate): &(RouteKey, Rate)| ChannelRate {
        source: key.source.into(),
        group: key.group.into(),
        rate_bits: rate.0,
    };
    let has_ended = !overload.is_current(status.now);
    Some(OverloadEntry {
        ended_seconds_ago: has_ended.then(|| (status.now - overload.last).as_secs()),
        load_bits: overload.load.0,
        rate_bits: overload.capacity.map(|it| it.0),
        estimated_loss: overload.loss,
        channels: overload.channels.iter().map(channel).collect(),
        other_channels: overload.channel_count - overload.channels.len(),
    })
}

/// What there is to say of the latest overload of the link of `slot`, if it has had one.
pub fn describe(status: RouterStatus<'_>, slot: Slot) -> Option<String> {
    let interface = status.config.interface(slot)?;
    Some(sentence(&interface.name, interface.admission, &entry(status, slot)?))
}

/// Describes an `overload` of the link of the interface `name`. The cure follows the last semicolon.
pub fn sentence(name: &str, has_admission: bool, overload: &OverloadEntry) -> String {
    let state = match overload.ended_seconds_ago {
        None => "is overloaded".into(),
        Some(seconds) => format!("was overloaded {seconds} s ago"),
    };
    let capacity = overload.rate_bits.map(|it| format!(" of {}", rate(it))).unwrap_or_default();
    let (load, loss) = (rate(overload.load_bits), 100.0 * overload.estimated_loss);
    let loss = if loss < 1.0 { "under 1".into() } else { format!("{loss:.0}") };
    let named = overload.channels.iter();
    let named = named.map(|it| format!("{} from {} ({})", it.group, it.source, rate(it.rate_bits)));
    let more = (overload.other_channels > 0).then(|| format!("{} more", overload.other_channels));
    let multicast: u64 = overload.channels.iter().map(|it| it.rate_bits).sum();
    let has_unicast = overload.other_channels == 0 && multicast <= overload.load_bits / 2;
    let fillers: Vec<_> = named.chain(more).chain(has_unicast.then(|| "unicast".into())).collect();
    let cure = if overload.rate_bits.is_some_and(|rate| overload.load_bits < rate) {
        "the rate fits but its bursts do not, so make the link's buffer larger and state it as `buffer`"
    } else if has_admission || overload.channels.len() < 2 {
        "send less, give video a [[stream]] with `layers`, or correct the link's `rate`"
    } else {
        "leave a group, give video a [[stream]] with `layers`, or set `admission = true` on the interface"
    };
    format!(
        "the link of {name} {state}: load {load}{capacity}, estimated loss {loss}%, filled by {}; {cure}",
        fillers.join(", ")
    )
}

/// Says that `channel` is held back at `slot` and why, as the rest of a sentence about the channel.
pub fn why_held(status: RouterStatus<'_>, slot: Slot, channel: RouteKey) -> String {
    let (channels, link) = (status.controller.channels, status.controller.link(slot));
    let own = channels.all().get(&channel).map(Traffic::rate).unwrap_or_default();
    let capacity =
        link.and_then(|it| it.capacity()).map(|it| format!(" of {it}")).unwrap_or_default();
    format!(
        "is held back, as its {own} do not fit the link{capacity} beside the channels that were playing; \
         it starts when one of those is left"
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_sentence_names_the_link_its_load_its_loss_and_its_groups() {
        let channel = |last: u8, rate_bits| ChannelRate {
            source: [10, 0, 0, 2].into(),
            group: [239, 1, 1, last].into(),
            rate_bits,
        };
        let mut overload = OverloadEntry {
            ended_seconds_ago: None,
            load_bits: 2_000_000,
            rate_bits: Some(900_000),
            estimated_loss: 0.55,
            channels: vec![channel(1, 1_500_000), channel(2, 500_000)],
            other_channels: 0,
        };
        let text = sentence("lan", false, &overload);
        let (finding, cure) = text.rsplit_once("; ").unwrap();
        assert_eq!(
            finding,
            "the link of lan is overloaded: load 2000kbit of 900kbit, estimated loss 55%, filled by \
             239.1.1.1 from 10.0.0.2 (1500kbit), 239.1.1.2 from 10.0.0.2 (500kbit)"
        );
        assert!(cure.contains("`admission = true`"));

        (overload.ended_seconds_ago, overload.load_bits) = (Some(7), 800_000);
        (overload.estimated_loss, overload.channels) = (0.002, Vec::new());
        let text = sentence("lan", false, &overload);
        assert!(text.contains("was overloaded 7 s ago") && text.contains("under 1%"), "{text}");
        assert!(text.contains("filled by unicast; the rate fits"), "{text}");
    }
}
