//! Prometheus metrics. Their only labels are interfaces and reasons, so traffic cannot add a series.

mod server;

use anyhow::Result;
use prometheus::core::Collector;
use prometheus::{CounterVec, GaugeVec, Opts, Registry, TextEncoder};
use router_common::maps::{Reason, Slot};
use router_common::repair::BranchKey;
use router_protocols::link::Monitor;

pub use self::server::Server;
use crate::status::RouterStatus;

/// The metrics of one scrape, while they are being gathered.
struct Page<'a> {
    status: RouterStatus<'a>,
    registry: Registry,
}

/// All metrics, in the text format of Prometheus.
pub fn render(status: RouterStatus<'_>) -> Result<String> {
    let page = Page { status, registry: Registry::new_custom(Some("weir".into()), None)? };
    page.links()?;
    page.drops()?;
    page.mechanisms()?;
    let info = GaugeVec::new(
        Opts::new("info", "How the router runs."),
        &["version", "forwarding", "policy"],
    )?;
    let labels = [env!("CARGO_PKG_VERSION"), status.forwarding.name(), status.config.policy.name()];
    page.register(info)?.with_label_values(&labels).set(1.0);
    Ok(TextEncoder::new().encode_to_string(&page.registry.gather())?)
}

impl Page<'_> {
    fn register<C: Collector + Clone + 'static>(&self, collector: C) -> Result<C> {
        self.registry.register(Box::new(collector.clone()))?;
        Ok(collector)
    }

    /// The name and the `value` of each interface for which there is a value.
    fn values(&self, value: impl Fn(Slot) -> Option<f64>) -> impl Iterator<Item = (&str, f64)> {
        self.status
            .config
            .slots()
            .filter_map(move |(slot, it)| Some((it.name.as_str(), value(slot)?)))
    }

    fn gauge(&self, name: &str, help: &str, value: impl Fn(Slot) -> Option<f64>) -> Result<()> {
        let gauges = self.register(GaugeVec::new(Opts::new(name, help), &["interface"])?)?;
        self.values(value)
            .for_each(|(interface, value)| gauges.with_label_values(&[interface]).set(value));
        Ok(())
    }

    fn counter(&self, name: &str, help: &str, value: impl Fn(Slot) -> Option<u64>) -> Result<()> {
        let counters = self.register(CounterVec::new(Opts::new(name, help), &["interface"])?)?;
        let values = self.values(|slot| value(slot).map(|count| count as f64));
        values
            .for_each(|(interface, value)| counters.with_label_values(&[interface]).inc_by(value));
        Ok(())
    }

    fn links(&self) -> Result<()> {
        let RouterStatus { controller, maps, .. } = self.status;
        let totals = |slot| maps.load(slot).ok().map(|load| load.totals);
        let link = |slot, read: fn(&Monitor) -> Option<u64>| {
            read(controller.link(slot)?).map(|it| it as f64)
        };
        self.gauge("interface_up", "Whether the interface is there and has a carrier.", |slot| {
            Some(self.status.devices.get(&slot).is_some_and(|it| it.port.is_up).into())
        })?;
        self.counter("sent_packets_total", "Packets of all kinds that were sent.", |slot| {
            Some(totals(slot)?.packets)
        })?;
        self.counter(
            "sent_bytes_total",
            "Bytes of all kinds that were sent, as counted on the link.",
            |slot| Some(totals(slot)?.bytes),
        )?;
        self.counter("overflows_total", "Packets that found the virtual queue full.", |slot| {
            Some(totals(slot)?.overflows)
        })?;
        self.counter("refused_joins_total", "Joins that found the table full.", |slot| {
            Some(controller.refused_joins(slot))
        })?;
        self.gauge("capacity_bytes_per_second", "What the link carries.", |slot| {
            link(slot, |it| Some(it.capacity()?.0 / 8))
        })?;
        self.gauge(
            "estimated_loss_ratio",
            "The part of the last second's packets that the link has lost.",
            |slot| Some(controller.link(slot)?.loss()),
        )?;
        self.gauge("arriving_bytes_per_second", "The multicast that arrives.", |slot| {
            Some((controller.channels.arriving(slot).0 / 8) as f64)
        })?;
        self.gauge("held_channels", "Channels that admission control holds back.", |slot| {
            Some(controller.channels.held(slot).count() as f64)
        })?;
        self.gauge("queue_bytes", "What waits in the link's queue.", |slot| {
            link(slot, |it| Some(it.queue()))
        })?;
        self.gauge("buffer_bytes", "What the link queues before it drops.", |slot| {
            link(slot, Monitor::buffer)
        })
    }

    fn drops(&self) -> Result<()> {
        let counters = |name, help| {
            self.register(CounterVec::new(Opts::new(name, help), &["interface", "reason"])?)
        };
        let packets =
            counters("dropped_packets_total", "Packets that were not forwarded as they came.")?;
        let bytes = counters(
            "dropped_bytes_total",
            "Bytes in packets that were not forwarded as they came.",
        )?;
        for (slot, interface) in self.status.config.slots() {
            for &reason in Reason::ALL {
                let (count, labels) = (
                    self.status.maps.counters.get(slot, reason)?,
                    [&interface.name, reason.name()],
                );
                packets.with_label_values(&labels).inc_by(count.packets as f64);
                bytes.with_label_values(&labels).inc_by(count.bytes as f64);
            }
        }
        Ok(())
    }

    fn mechanisms(&self) -> Result<()> {
        let RouterStatus { controller, maps, .. } = self.status;
        let branches = |slot| {
            controller
                .layered
                .videos()
                .filter_map(move |(_, flow)| Some((flow, flow.branches.get(&slot)?)))
        };
        self.gauge("groups", "Groups with members.", |slot| {
            Some(controller.memberships?.queriers(slot).flat_map(|it| it.groups()).count() as f64)
        })?;
        self.gauge("streams", "Layered streams that leave.", |slot| {
            Some(branches(slot).count() as f64)
        })?;
        self.gauge(
            "thinned_streams",
            "Layered streams that leave with fewer layers than their source sends.",
            |slot| {
                Some(
                    branches(slot)
                        .filter(|(flow, branch)| flow.forwarded(branch).layer < flow.top)
                        .count() as f64,
                )
            },
        )?;
        self.gauge(
            "cut_streams",
            "Layered streams that leave without the tails of their GOPs.",
            |slot| Some(branches(slot).filter(|(_, branch)| branch.is_cut()).count() as f64),
        )?;
        self.gauge("transfers", "Files that are being sent to receivers there.", |slot| {
            let branches =
                controller.priority.transfers().values().filter_map(|it| it.branches.get(&slot));
            Some(branches.filter(|it| it.requesters() > 0).count() as f64)
        })?;
        self.gauge("quality_flows", "Video flows whose quality is shared.", |slot| {
            Some(controller.quality.flows().filter(|(key, _)| key.slot == slot).count() as f64)
        })?;
        self.gauge(
            "longest_rtt_seconds",
            "The longest round trip to the PGM nodes next below.",
            |slot| {
                let branches = controller
                    .repair
                    .sessions()
                    .keys()
                    .filter_map(|&tsi| maps.branches.get(BranchKey::new(tsi, slot)));
                branches
                    .filter_map(|it| it.longest_rtt.get().get())
                    .max()
                    .map(|it| it.as_secs_f64())
            },
        )
    }
}
