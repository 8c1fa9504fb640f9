//! `igmpproxy.conf`. It is a stream of words, so an interface's settings may run over several lines.

use std::collections::BTreeMap;
use std::iter::Peekable;

use anyhow::Result;
use ipnet::IpNet;
use router_common::wire::is_routed_group;

use super::draft::{Draft, Table};
use super::lines::Line;
use crate::config::values::{SourceRange, spell_prefix};
use crate::config::{DEFAULT_TTL_THRESHOLD, IPV4_GROUPS};
use crate::netlink::Device;

/// The words that igmpproxy knows, and smcroute does not.
pub(super) const OWN_WORDS: [&str; 10] = [
    "upstream",
    "downstream",
    "disabled",
    "quickleave",
    "defaultdown",
    "altnet",
    "whitelist",
    "blacklist",
    "ratelimit",
    "threshold",
];
const PREFACE: &str =
    "Imported from igmpproxy. Unlike igmpproxy, weir keeps SSDP (239.255.255.250) on its link,
unless both interfaces name it in `allow`.";

#[derive(Clone, Copy, PartialEq, Eq)]
enum Role {
    Upstream,
    Downstream,
    Disabled,
}

/// One `phyint`.
struct Phyint<'a> {
    name: String,
    role: Role,
    threshold: u8,
    altnets: Vec<(&'a Line, IpNet)>,
    /// The entries of the whitelist and the blacklist in their order, each with whether it allows.
    entries: Vec<(IpNet, bool)>,
    has_whitelist: bool,
}

/// Reads the words of a file, one directive after another.
struct Reader<'a, W: Iterator<Item = (&'a Line, &'a str)>> {
    words: Peekable<W>,
    phyints: Vec<Phyint<'a>>,
    has_quickleave: bool,
    /// The line that makes all other interfaces downstream.
    defaultdown: Option<&'a Line>,
    draft: Draft,
}

pub(super) fn translate(lines: &[Line], devices: &[Device]) -> Result<Draft> {
    let words = lines.iter().flat_map(|line| line.words.iter().map(move |word| (line, &**word)));
    let mut reader = Reader {
        words: words.peekable(),
        phyints: Vec::new(),
        has_quickleave: false,
        defaultdown: None,
        draft: Draft { preface: PREFACE, ..Draft::default() },
    };
    while let Some((line, word)) = reader.words.next() {
        reader.directive(line, word)?;
    }
    let Reader { mut phyints, has_quickleave, defaultdown, mut draft, .. } = reader;
    if let Some(line) = defaultdown {
        let is_listed = |device: &Device| phyints.iter().any(|it| it.name == device.name);
        let others = devices
            .iter()
            .filter(|it| it.framing.is_some() && it.port.ipv4.is_some() && !is_listed(it));
        let names: Vec<_> = others.map(|device| device.name.clone()).collect();
        let found = if names.is_empty() { "none".into() } else { names.join(", ") };
        draft.leave_out(line, &format!("weir uses only the interfaces that are listed; this machine's others are added: {found}"));
        phyints.extend(names.into_iter().map(|name| Phyint::new(name, Role::Downstream)));
    }
    for phyint in phyints.iter().filter(|it| it.role != Role::Disabled) {
        let table = phyint.table(has_quickleave, &mut draft);
        draft.tables.push(table);
    }
    Ok(draft)
}

impl<'a, W: Iterator<Item = (&'a Line, &'a str)>> Reader<'a, W> {
    /// The word after `keyword`, and its line.
    fn value(&mut self, line: &'a Line, keyword: &str) -> Result<(&'a Line, &'a str)> {
        let next = self.words.next();
        Ok((next.map_or(line, |(line, _)| line), line.value(keyword, next.map(|(_, word)| word))?))
    }

    fn directive(&mut self, line: &'a Line, word: &str) -> Result<()> {
        let keyword = word.to_lowercase();
        match &*keyword {
            "quickleave" => self.has_quickleave = true,
            "defaultdown" => self.defaultdown = Some(line),
            // weir always follows interfaces that come and go.
            "rescanvif" => {}
            "hashtablesize" => {
                self.value(line, word)?;
                self.draft
                    .leave_out(line, "no counterpart; weir sizes its table of members itself");
            }
            "chroot" | "user" => {
                self.value(line, word)?;
                self.draft
                    .leave_out(line, "no counterpart; weir's systemd service confines it instead");
            }
            "phyint" => {
                let (line, name) = self.value(line, word)?;
                if self.phyints.iter().any(|it| it.name == name) {
                    return Err(
                        line.error(&format!("{name} is listed twice; merge the two entries"))
                    );
                }
                let role =
                    if self.defaultdown.is_some() { Role::Downstream } else { Role::Disabled };
                self.phyints.push(Phyint::new(line.name(name)?, role));
            }
            _ if OWN_WORDS.contains(&&*keyword) => {
                let problem = format!("`{word}` belongs to an interface; put a `phyint` before it");
                let mut phyint = self.phyints.pop().ok_or_else(|| line.error(&problem))?;
                self.setting(&mut phyint, line, &keyword)?;
                self.phyints.push(phyint);
            }
            _ => {
                self.draft.leave_out(
                    line,
                    &format!("`{word}` is no directive that weir knows, so it is left out"),
                );
                let is_unknown = |&(on, word): &(&Line, &str)| {
                    std::ptr::eq(on, line) && !OWN_WORDS.contains(&word)
                };
                while self.words.next_if(is_unknown).is_some() {}
            }
        }
        Ok(())
    }

    /// Takes the setting of `phyint` that starts with `keyword`.
    fn setting(&mut self, phyint: &mut Phyint<'a>, line: &'a Line, keyword: &str) -> Result<()> {
        let roles = [
            ("upstream", Role::Upstream),
            ("downstream", Role::Downstream),
            ("disabled", Role::Disabled),
        ];
        if let Some((_, role)) = roles.into_iter().find(|&(name, _)| name == keyword) {
            phyint.role = role;
            return Ok(());
        }
        let (line, value) = self.value(line, keyword)?;
        match keyword {
            "threshold" => phyint.threshold = line.threshold(value)?,
            "ratelimit" => match value.parse::<u64>() {
                Ok(0) => {}
                Ok(_) => self.draft.leave_out(
                    line,
                    "`ratelimit` has no counterpart, and Linux ignores it; to fit video to a link, set `rate`",
                ),
                Err(_) => return Err(line.error(&format!("{value:?} is not a rate limit; write a number"))),
            },
            _ => match line.prefix(value)? {
                IpNet::V6(_) => return Err(line.error("igmpproxy knows only IPv4; remove this entry")),
                net if keyword == "altnet" => phyint.altnets.push((line, net.trunc())),
                net => {
                    let is_allowed = keyword == "whitelist";
                    phyint.has_whitelist |= is_allowed;
                    match listed_groups(net) {
                        Ok(groups) => phyint.entries.push((groups, is_allowed)),
                        Err(why) => self.draft.leave_out(line, &why),
                    }
                }
            },
        }
        Ok(())
    }
}

/// The groups that an entry of a whitelist or a blacklist matches, or why it matches none.
fn listed_groups(net: IpNet) -> Result<IpNet, String> {
    if net != net.trunc() {
        let meant = net.trunc();
        return Err(format!(
            "igmpproxy matches nothing with {net}, so it is left out; {meant} may be meant"
        ));
    }
    match net {
        _ if net.contains(&IPV4_GROUPS) => Ok(IPV4_GROUPS),
        _ if is_routed_group(net.broadcast()) => Ok(net),
        _ => Err(format!("{net} holds no group that routers forward, so it is left out")),
    }
}

impl Phyint<'_> {
    fn new(name: String, role: Role) -> Self {
        let (altnets, entries) = (Vec::new(), Vec::new());
        Self {
            name,
            role,
            threshold: DEFAULT_TTL_THRESHOLD,
            altnets,
            entries,
            has_whitelist: false,
        }
    }

    fn table(&self, has_quickleave: bool, draft: &mut Draft) -> Table {
        let mut table = Table::interface(&self.name, self.role == Role::Upstream, self.threshold);
        if self.role == Role::Upstream {
            let (groups, hosts): (Vec<_>, Vec<_>) =
                self.altnets.iter().partition(|(_, net)| IPV4_GROUPS.contains(net));
            for &(line, net) in groups {
                draft.leave_out(
                    line,
                    &format!("`altnet` names senders, and {net} holds groups, so it is left out"),
                );
            }
            let sources = hosts.into_iter().map(|&(_, net)| SourceRange::Prefix(net));
            let sources =
                [SourceRange::Connected].into_iter().chain(sources).map(|it| it.to_string());
            table.list("sources", sources, "without this, any sender is accepted");
        } else {
            for (line, _) in &self.altnets {
                draft.leave_out(
                    line,
                    "`altnet` is not needed downstream, where weir takes joins from any address",
                );
            }
            table.list("sources", [], "without this, what is sent here is forwarded too");
            table.set("igmp_version", 2, "without this, members can name their sources");
            if !has_quickleave {
                table.set("leave_time", "\"2s\"", "without this, a leave takes half a second");
            }
        }
        // In igmpproxy the last entry that matches decides, and in weir the longest. The two agree once every
        // entry has removed the earlier ones that it covers.
        let mut verdicts = BTreeMap::from([(IPV4_GROUPS, !self.has_whitelist)]);
        for &(groups, is_allowed) in &self.entries {
            let covered = verdicts
                .range(groups..)
                .map(|(&net, _)| net)
                .take_while(|net| groups.contains(net));
            for net in covered.collect::<Vec<_>>() {
                verdicts.remove(&net);
            }
            verdicts.insert(groups, is_allowed);
        }
        let (allowed, mut denied): (Vec<_>, Vec<_>) =
            verdicts.into_iter().partition(|&(_, is_allowed)| is_allowed);
        denied.retain(|&(net, _)| net != IPV4_GROUPS);
        let spell = |(net, _)| spell_prefix(net);
        let comment = if self.has_whitelist { "" } else { "without this, IPv6 is forwarded too" };
        table.list("allow", allowed.into_iter().map(spell), comment);
        if !denied.is_empty() {
            table.list("deny", denied.into_iter().map(spell), "");
        }
        table
    }
}
