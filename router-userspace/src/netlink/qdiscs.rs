//! The qdiscs of each device.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result};
use futures_util::TryStreamExt;
use router_protocols::link::{Buffer, Qdisc};
use rtnetlink::packet_core::{Nla, NlasIterator};
use rtnetlink::packet_route::tc::{TcAttribute, TcHandle, TcMessage, TcOption};

use super::connection::Netlink;

/// The attribute in a token bucket filter's options that holds its parameters (`TCA_TBF_PARMS`).
const TBF_PARAMETERS: u16 = 1;
/// The offset of the queue's limit in a token bucket filter's parameters (`tc_tbf_qopt`).
const TBF_LIMIT: usize = 24;

/// The kinds of qdisc that an operator installs to limit a rate.
const SHAPERS: [&str; 8] = ["tbf", "htb", "hfsc", "cake", "netem", "cbq", "cbs", "taprio"];

/// The queueing discipline at the root of a device.
#[derive(Clone, Debug)]
pub struct RootQdisc {
    pub reading: Qdisc,
    /// How many packets the qdisc has dropped.
    pub drops: u32,
}

/// Which devices have qdiscs that matter to weir, each by its index.
#[derive(Default)]
pub struct QdiscSurvey {
    /// The devices whose root qdisc can hold a queue.
    pub queued: BTreeSet<u32>,
    /// The devices that have a shaper, at their root or below it.
    pub shaped: BTreeSet<u32>,
}

impl Netlink {
    /// The root qdiscs that can hold a queue, by device index.
    pub async fn qdiscs(&self) -> Result<BTreeMap<u32, RootQdisc>> {
        let messages = self.handle.qdisc().get().execute();
        let qdiscs = messages.try_filter_map(async |message| Ok(root_qdisc(message)));
        qdiscs.try_collect().await.context("cannot list qdiscs")
    }

    /// Finds the devices that have a queue or a shaper.
    pub async fn survey_qdiscs(&self) -> Result<QdiscSurvey> {
        let shapes =
            |it: &TcAttribute| matches!(it, TcAttribute::Kind(kind) if SHAPERS.contains(&&**kind));
        let (mut messages, mut survey) =
            (self.handle.qdisc().get().execute(), QdiscSurvey::default());
        while let Some(message) = messages.try_next().await.context("cannot list qdiscs")? {
            if message.attributes.iter().any(shapes) {
                survey.shaped.insert(message.header.index as u32);
            }
            survey.queued.extend(root_qdisc(message).map(|(index, _)| index));
        }
        Ok(survey)
    }

    /// Removes a device's `clsact` qdisc, unless it holds anybody's filters.
    pub async fn remove_idle_clsact(&self, index: u32) -> Result<()> {
        let filters = || self.handle.traffic_filter(index as i32).get();
        for side in [filters().ingress(), filters().egress()] {
            if !side.execute().try_collect::<Vec<_>>().await?.is_empty() {
                return Ok(());
            }
        }
        let mut request = self.handle.qdisc().del(index as i32);
        request.message_mut().header.parent = TcHandle::CLSACT;
        Ok(request.execute().await?)
    }
}

fn root_qdisc(message: TcMessage) -> Option<(u32, RootQdisc)> {
    let (mut kind, mut options, mut reading) = (String::new(), Vec::new(), Qdisc::default());
    let mut drops = 0;
    for attribute in message.attributes {
        match attribute {
            TcAttribute::Kind(name) => kind = name,
            TcAttribute::Stats(stats) => {
                (reading.backlog, reading.sent, drops) = (stats.backlog, stats.bytes, stats.drops);
            }
            TcAttribute::Options(all) => {
                if let [TcOption::Other(raw)] = all.as_slice() {
                    options.resize(raw.value_len(), 0);
                    raw.emit_value(&mut options);
                }
            }
            _ => {}
        }
    }
    reading.limit = limit(&kind, &options);
    let is_queue = message.header.parent == TcHandle::ROOT && kind != "noqueue";
    is_queue.then_some((message.header.index as u32, RootQdisc { reading, drops }))
}

/// The size of the queue, for the kinds of qdisc whose `options` weir can read.
fn limit(kind: &str, options: &[u8]) -> Option<Buffer> {
    let number = |bytes: &[u8]| bytes.first_chunk().copied().map(u32::from_ne_bytes);
    match kind {
        "pfifo" => number(options).map(Buffer::Packets),
        "bfifo" => number(options).map(Buffer::Bytes),
        "tbf" => {
            let mut attributes = NlasIterator::new(options).map_while(Result::ok);
            let parameters = attributes.find(|attribute| attribute.kind() == TBF_PARAMETERS)?;
            number(parameters.value().get(TBF_LIMIT..)?)
                .filter(|&bytes| bytes > 0)
                .map(Buffer::Bytes)
        }
        _ => None,
    }
}
