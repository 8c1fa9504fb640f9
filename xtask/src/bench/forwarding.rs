//! What it costs to forward one packet.

use anyhow::Result;
use testbed::load::{Content, MULTIPLEX_BASE, MULTIPLEX_SIZE, Pattern, Relay};

use super::contender::{Contender, take_turns};
use super::figure::{Figure, Pair, Target};
use super::peers;
use super::rig::{Form, OUTPUTS, Rig, THINNED, Workload, group, multiplex_group, plain_group};
use crate::root::Prepared;

const SIZE: usize = 1400;
const MANY_STREAMS: u32 = 10_000;
const FAN_OUTS: [u8; 3] = [1, 4, 8];

/// The figures so far, and how they are measured.
pub struct Table {
    pub runs: usize,
    /// How many packets reach the router together in the rows for batches.
    pub batch: usize,
    pub profiles: bool,
    pub figures: Vec<Figure>,
}

/// H.264 that the router sends to this number of `outputs`, in packets that arrive one by one.
fn video(outputs: u8) -> Workload {
    let (content, copies) = match outputs {
        THINNED => (Content::Unreferenced, OUTPUTS - THINNED),
        _ => (Content::Layered, outputs),
    };
    let pattern = Pattern { group: group(outputs), streams: 1, size: SIZE, burst: 1, content };
    Workload { pattern, copies: copies.into() }
}

fn with(load: Workload, edit: impl FnOnce(&mut Pattern)) -> Workload {
    let mut pattern = load.pattern;
    edit(&mut pattern);
    Workload { pattern, ..load }
}

fn weir<'a>(
    prepared: &Prepared,
    mode: &'static str,
    rig: &'a Rig,
    empty: &'a Rig,
) -> Result<Contender<'a>> {
    let mut contender = Contender::new(mode, rig, empty)?;
    contender.weir = Some(rig.start_weir(prepared, mode)?);
    Ok(contender)
}

impl Table {
    pub fn measure(mut self, prepared: &Prepared) -> Result<Vec<Figure>> {
        eprintln!("Forwarding frames through `xdp`, bare XDP and a bridge");
        self.frames(prepared)?;
        eprintln!("Forwarding from a socket through `tc`, `kernel`, a bridge and a relay");
        self.buffers(prepared)?;
        Ok(self.figures)
    }

    fn frames(&mut self, prepared: &Prepared) -> Result<()> {
        let empty = &peers::nothing(prepared, Form::Frame)?;
        let rig = Rig::new(prepared, Form::Frame, Form::Frame)?;
        let xdp = &mut weir(prepared, "xdp", &rig, empty)?;
        let rigs = [peers::bare_xdp(prepared, None)?, peers::bare_xdp(prepared, Some("address"))?];
        let bare = &mut Contender::new("bare XDP", &rigs[0], empty)?;
        let addressing = &mut Contender::new("bare XDP with addresses", &rigs[1], empty)?;
        let rigs =
            [peers::bridge(prepared, Form::Frame)?, peers::thinning_bridge(prepared, Form::Frame)?];
        let bridge = &mut Contender::new("bridge", &rigs[0], empty)?;
        let nftables = &mut Contender::new("bridge and nftables", &rigs[1], empty)?;
        for (outputs, most) in FAN_OUTS.into_iter().zip([1.5, 1.15, 1.15]) {
            let (what, load) = (format!("to {outputs}"), video(outputs));
            self.compare(&what, xdp, bare, load, Target::AtMost(most))?;
            self.profile(&what, xdp, load)?;
            self.compare(&what, xdp, bridge, load, Target::None)?;
            self.compare(&what, addressing, bare, load, Target::None)?;
        }
        for outputs in FAN_OUTS {
            let load = with(video(outputs), |it| it.burst = self.batch);
            self.compare(&format!("in batches to {outputs}"), xdp, bare, load, Target::None)?;
        }
        self.without_layers(xdp, bare)?;
        self.thin(xdp, nftables, Target::AtMost(0.4))?;
        self.other_video(xdp, bridge)?;
        let [many, few] =
            [MANY_STREAMS, 10].map(|streams| with(video(1), |it| it.streams = streams));
        let runs =
            take_turns(self.runs, || Ok(Pair { ours: xdp.cost(many)?, peer: xdp.cost(few)? }))?;
        self.add("xdp, 10,000 streams".into(), "10 streams", runs, Target::AtMost(1.5));
        Ok(())
    }

    fn buffers(&mut self, prepared: &Prepared) -> Result<()> {
        let form = Form::Buffer;
        let empty = &peers::nothing(prepared, form)?;
        let rigs = [peers::bridge(prepared, form)?, peers::thinning_bridge(prepared, form)?];
        let bridge = &mut Contender::new("bridge", &rigs[0], empty)?;
        let nftables = &mut Contender::new("bridge and nftables", &rigs[1], empty)?;
        let modes = [
            ("tc", Rig::new(prepared, form, form)?, 1.3, Target::AtMost(0.6)),
            ("kernel", peers::bridge(prepared, form)?, 1.25, Target::None),
        ];
        for (mode, rig, most, thinned) in &modes {
            let ours = &mut weir(prepared, mode, rig, empty)?;
            for outputs in FAN_OUTS {
                let (what, load) = (format!("to {outputs}"), video(outputs));
                self.compare(&what, ours, bridge, load, Target::AtMost(*most))?;
                self.profile(&what, ours, load)?;
            }
            self.without_layers(ours, bridge)?;
            self.thin(ours, nftables, *thinned)?;
            self.other_video(ours, bridge)?;
            let rig = Rig::new(prepared, form, form)?;
            let relay = &mut Contender::new("userspace relay", &rig, empty)?;
            let addresses = [1, 2, 3, 4].map(|net| [10, 0, net, 1].into());
            relay.relay = Some(Relay::new(&rig.bench, "router", group(4), &addresses)?);
            let load = with(video(4), |it| it.burst = self.batch);
            self.compare("in batches to 4", ours, relay, load, Target::None)?;
        }
        Ok(())
    }

    /// The rows for a group that is only routed. No video can cost less, however cheap its gates are made.
    fn without_layers(&mut self, ours: &mut Contender<'_>, peer: &mut Contender<'_>) -> Result<()> {
        FAN_OUTS.into_iter().try_for_each(|outputs| {
            let load = with(video(outputs), |it| it.group = plain_group(outputs));
            self.compare(&format!("no layers, to {outputs}"), ours, peer, load, Target::None)
        })
    }

    fn thin(
        &mut self,
        ours: &mut Contender<'_>,
        peer: &mut Contender<'_>,
        target: Target,
    ) -> Result<()> {
        let (what, load) = ("to 8, thinned on 6", video(THINNED));
        self.race(what, (ours, load, THINNED), (peer, load), target)?;
        self.profile(what, ours, load)
    }

    /// The rows for video in which each packet has to be classified. The `bridge` forwards all of it.
    fn other_video(&mut self, ours: &mut Contender<'_>, bridge: &mut Contender<'_>) -> Result<()> {
        let slices = with(video(4), |it| it.content = Content::Slices);
        self.compare("whole slices to 4", ours, bridge, slices, Target::None)?;
        // Each case names its group by that group's outputs, and says on how many of them it is thinned.
        for (what, count, thinned) in [
            ("MPEG-TS to 1", 1, 0),
            ("MPEG-TS to 8", 8, 0),
            ("MPEG-TS to 8, thinned on 6", THINNED, THINNED),
        ] {
            let (group, content) = (multiplex_group(count), Content::Multiplex);
            let pattern = Pattern { group, content, size: MULTIPLEX_SIZE, ..video(count).pattern };
            let whole =
                Workload { pattern, copies: if count == THINNED { OUTPUTS } else { count }.into() };
            let copies = whole.copies - f64::from(thinned) * (1.0 - MULTIPLEX_BASE);
            let load = Workload { pattern, copies };
            self.race(what, (ours, load, thinned), (bridge, whole), Target::None)?;
            self.profile(what, ours, load)?;
        }
        Ok(())
    }

    fn compare(
        &mut self,
        what: &str,
        ours: &mut Contender<'_>,
        peer: &mut Contender<'_>,
        load: Workload,
        target: Target,
    ) -> Result<()> {
        self.race(what, (ours, load, 0), (peer, load), target)
    }

    /// Adds the row in which `ours` forwards a load that is `thinned` on some outputs, and `peer` its own.
    fn race(
        &mut self,
        what: &str,
        (ours, load, thinned): (&mut Contender<'_>, Workload, u8),
        (peer, peer_load): (&mut Contender<'_>, Workload),
        target: Target,
    ) -> Result<()> {
        ours.start(load, thinned)?;
        peer.start(peer_load, 0)?;
        let turn = || Ok(Pair { ours: ours.cost(load)?, peer: peer.cost(peer_load)? });
        let runs = take_turns(self.runs, turn)?;
        self.add(format!("{}, {what}", ours.name), peer.name, runs, target);
        Ok(())
    }

    fn add(&mut self, what: String, against: &'static str, runs: Vec<Pair>, target: Target) {
        self.figures.push(Figure { what, against, unit: "ns", runs, target });
    }

    fn profile(&self, what: &str, ours: &mut Contender<'_>, load: Workload) -> Result<()> {
        if self.profiles { ours.profile(&format!("{}, {what}", ours.name), load) } else { Ok(()) }
    }
}
