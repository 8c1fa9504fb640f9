//! The `[[interface]]` tables of the config, checked and given their slots.

use std::collections::BTreeMap;

use router_common::maps::{Outputs, Slot};
use router_protocols::link::LinkConfig;

use super::file;
use super::source::{Mistake, Source};

/// The slot of each interface, by the interface's name. A slot is the small number by which the
/// BPF maps know an interface.
pub type Placement = BTreeMap<String, u8>;

/// One network interface that weir attaches to.
#[derive(Debug)]
pub struct Interface {
    pub name: String,
    /// The number by which the BPF maps know the interface.
    pub slot: Slot,
    /// The file and line that name the interface, for error messages.
    pub place: String,
    /// Whether the interface leads towards the sources, so that memberships are reported on it.
    pub upstream: bool,
    /// Whether layer requests alone say which layers are wanted beyond the interface. Otherwise a
    /// member that has sent no request is taken to want every layer.
    pub signalled: bool,
    /// Whether channels that do not fit the link are held back, so that the others stay whole.
    pub admission: bool,
    /// The rate and the buffer of the link beyond the interface.
    pub link: LinkConfig,
}

/// Checks the `[[interface]]` tables. An interface that is in `placed` keeps the slot it has there.
pub(super) fn check(
    source: &Source,
    tables: &[file::Interface],
    placed: &Placement,
) -> Result<Vec<Interface>, Mistake> {
    let mut interfaces: Vec<Interface> = Vec::new();
    let earlier = |name: &String| placed.get(name).copied().map(Slot);
    let kept: Outputs =
        tables.iter().filter_map(|table| earlier(&table.name.get_ref().0)).collect();
    // A slot that another interface has just left is the last choice.
    let mut free: Vec<Slot> = Outputs(!kept.0).iter().collect();
    free.sort_by_key(|slot| placed.values().any(|&it| it == slot.0));
    let mut free = free.into_iter();
    for table in tables {
        let name = &table.name.get_ref().0;
        let slot = earlier(name).or_else(|| free.next()).unwrap_or(Slot::NONE);
        let problem = if slot.index() >= Slot::COUNT {
            format!("more than {} interfaces; give the rest a weir of their own", Slot::COUNT)
        } else if interfaces.iter().any(|other| other.name == *name) {
            format!("interface {name} is listed twice; merge the two tables")
        } else if table.upstream && interfaces.iter().any(|other| other.upstream) {
            format!("{name} is a second upstream interface; keep `upstream = true` on one only")
        } else {
            let (rate, buffer) = (table.rate.map(|it| it.0), table.buffer.map(|it| it.0));
            interfaces.push(Interface {
                name: name.clone(),
                slot,
                place: source.place(table.name.span().start),
                upstream: table.upstream,
                signalled: table.signalled,
                admission: table.admission,
                link: LinkConfig { rate, buffer, overhead: table.overhead.into() },
            });
            continue;
        };
        return Err(Mistake::at(&table.name, problem));
    }
    if interfaces.is_empty() {
        return Err(Mistake::anywhere(
            "no interfaces; add an [[interface]] table with a `name` for each",
        ));
    }
    Ok(interfaces)
}
