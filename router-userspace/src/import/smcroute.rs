//! `smcroute.conf`, which has one directive on each line.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use anyhow::Result;
use ipnet::IpNet;
use router_common::wire::is_routed_group;

use super::draft::{Draft, Table};
use super::lines::{self, Line};
use crate::config::{DEFAULT_TTL_THRESHOLD, MAX_STATIC_JOINS, size};
use crate::netlink::Device;

/// The words that smcroute knows, and igmpproxy does not.
pub(super) const OWN_WORDS: [&str; 8] =
    ["mroute", "mgroup", "ssmgroup", "include", "enable", "disable", "mrdisc", "ttl-threshold"];
const PREFACE: &str = "Imported from smcroute. Each [[stream]] is a static route or a static join.
Unlike smcroute, weir keeps SSDP (239.255.255.250) on its link, unless a route names exactly that group.";
/// The most files that are read.
const MOST_FILES: usize = 256;
/// The most interfaces that the files may name, the disabled ones included.
const MOST_INTERFACES: usize = 1024;
/// The most routes and joins in the files.
const MOST_ENTRIES: usize = 16_384;

/// An interface that the file uses.
struct Phyint {
    name: String,
    is_enabled: bool,
    threshold: u8,
}

/// The traffic that an `mroute` or an `mgroup` names, on one input.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Traffic {
    input: String,
    group: IpNet,
    source: Option<IpNet>,
}

impl Traffic {
    /// Whether it is one source's traffic to one group, whose route smcroute prefers to all others.
    fn is_exact(&self) -> bool {
        size(self.group) == 1 && self.source.is_some_and(|it| size(it) == 1)
    }

    fn covers(&self, other: &Self) -> bool {
        let has_sources =
            self.source.is_none_or(|own| other.source.is_some_and(|it| own.contains(&it)));
        self.input == other.input && self.group.contains(&other.group) && has_sources
    }

    fn overlaps(&self, other: &Self) -> bool {
        let meet = |a: IpNet, b: IpNet| a.contains(&b) || b.contains(&a);
        let sources = self.source.zip(other.source).is_none_or(|(a, b)| meet(a, b));
        self.input == other.input && meet(self.group, other.group) && sources
    }

    /// What weir ranks routes by.
    fn specificity(&self) -> (u8, Option<u8>) {
        (self.group.prefix_len(), self.source.map(|it| it.prefix_len()))
    }
}

/// Reads the lines of a file, and those of the files that it includes.
struct Reader<'a> {
    devices: &'a [Device],
    /// The files that have been read, so that none is read twice.
    files: BTreeSet<PathBuf>,
    phyints: Vec<Phyint>,
    routes: Vec<(Traffic, Vec<String>)>,
    joins: BTreeSet<Traffic>,
    draft: Draft,
}

pub(super) fn translate(path: &Path, lines: Vec<Line>, devices: &[Device]) -> Result<Draft> {
    let mut reader = Reader {
        devices,
        files: path.canonicalize().into_iter().collect(),
        phyints: Vec::new(),
        routes: Vec::new(),
        joins: BTreeSet::new(),
        draft: Draft { preface: PREFACE, ..Draft::default() },
    };
    reader.file(path, lines)?;
    let Reader { phyints, routes, mut joins, mut draft, .. } = reader;
    for Phyint { name, threshold, .. } in phyints.iter().filter(|it| it.is_enabled) {
        let is_upstream = joins.iter().any(|it| it.input == *name);
        let mut table = Table::interface(name, is_upstream, *threshold);
        table.list("sources", [], "only the static routes forward what arrives here");
        if !is_upstream {
            table.set("membership", false, "no queries are sent, and no joins are taken");
        }
        draft.tables.push(table);
    }
    for (traffic, outputs) in routes {
        let mut table = Table::stream(&traffic.input, traffic.source, traffic.group);
        table.list("outputs", outputs, "");
        table.set("join", joins.remove(&traffic), "");
        draft.tables.push(table);
    }
    for Traffic { input, group, source } in joins {
        let mut table = Table::stream(&input, source, group);
        table.set("join", true, "");
        draft.tables.push(table);
    }
    Ok(draft)
}

impl Reader<'_> {
    fn file(&mut self, path: &Path, lines: Vec<Line>) -> Result<()> {
        for line in lines {
            let words: Vec<_> = line.words.iter().map(|word| &**word).collect();
            let Some((first, rest)) = words.split_first() else { continue };
            match &*first.to_lowercase() {
                "phyint" => self.phyint(&line, rest)?,
                "mroute" => self.entry(&line, rest, true)?,
                "mgroup" | "ssmgroup" => self.entry(&line, rest, false)?,
                "include" => {
                    self.include(&line, path, line.value(first, rest.first().copied())?)?;
                }
                _ => self.unknown(&line, first),
            }
            if self.routes.len() + self.joins.len() > MOST_ENTRIES {
                return Err(
                    line.error(&format!("more than {MOST_ENTRIES} routes and joins; use prefixes"))
                );
            }
        }
        Ok(())
    }

    fn unknown(&mut self, line: &Line, word: &str) {
        self.draft.leave_out(
            line,
            &format!("`{word}` is no directive that weir knows, so it is left out"),
        );
    }

    /// Reads the files that match `pattern`, which is relative to the file at `path`.
    fn include(&mut self, line: &Line, path: &Path, pattern: &str) -> Result<()> {
        let directory = glob::Pattern::escape(&path.with_file_name("").to_string_lossy());
        let paths = glob::glob(&Path::new(&directory).join(pattern).to_string_lossy())
            .map_err(|error| line.error(&format!("{error}; correct the pattern")))?;
        let paths: Vec<_> = paths.flatten().filter(|it| it.is_file()).take(MOST_FILES).collect();
        if paths.is_empty() {
            self.draft.leave_out(line, "no file on this machine matches");
        }
        for path in paths {
            if !self.files.insert(path.canonicalize()?) {
                self.draft.leave_out(line, &format!("{} has been read already", path.display()));
            } else if self.files.len() > MOST_FILES {
                return Err(
                    line.error(&format!("more than {MOST_FILES} files are included; merge some"))
                );
            } else {
                self.file(&path, lines::read(&path)?)?;
            }
        }
        Ok(())
    }

    /// The positions in `phyints` of the interfaces that `word` names. A `+` at its end stands for the rest of
    /// any name.
    fn interfaces(&mut self, line: &Line, word: &str) -> Result<Vec<usize>> {
        let mut names = BTreeSet::from([line.name(word)?]);
        if let Some(start) = word.strip_suffix('+') {
            let devices = self.devices.iter().filter(|it| it.framing.is_some()).map(|it| &it.name);
            let known = self.phyints.iter().map(|it| &it.name).chain(devices);
            names = known.filter(|name| name.starts_with(start)).cloned().collect();
            let found = if names.is_empty() {
                "none".into()
            } else {
                Vec::from_iter(names.clone()).join(", ")
            };
            self.draft.leave_out(line, &format!("weir has no wildcards; `{word}` is taken for the interfaces that match here: {found}"));
        }
        let position = |name: String| {
            self.phyints.iter().position(|it| it.name == name).unwrap_or_else(|| {
                self.phyints.push(Phyint {
                    name,
                    is_enabled: true,
                    threshold: DEFAULT_TTL_THRESHOLD,
                });
                self.phyints.len() - 1
            })
        };
        let positions = names.into_iter().map(position).collect();
        if self.phyints.len() > MOST_INTERFACES {
            return Err(line.error("too many interfaces; split the file among several routers"));
        }
        Ok(positions)
    }

    /// The names of the interfaces that `word` names, apart from those that are disabled.
    fn enabled(&mut self, line: &Line, word: &str) -> Result<Vec<String>> {
        let mut names = Vec::new();
        for position in self.interfaces(line, word)? {
            match &self.phyints[position] {
                Phyint { name, is_enabled: true, .. } => names.push(name.clone()),
                Phyint { name, .. } => {
                    self.draft.leave_out(line, &format!("{name} is disabled, so it is left out"));
                }
            }
        }
        Ok(names)
    }

    fn phyint(&mut self, line: &Line, words: &[&str]) -> Result<()> {
        let mut words = words.iter().copied();
        let positions = self.interfaces(line, line.value("phyint", words.next())?)?;
        let (mut is_enabled, mut threshold) = (true, DEFAULT_TTL_THRESHOLD);
        while let Some(word) = words.next() {
            match &*word.to_lowercase() {
                "enable" => is_enabled = true,
                "disable" => is_enabled = false,
                "ttl-threshold" => threshold = line.threshold(line.value(word, words.next())?)?,
                "mrdisc" => self.draft.leave_out(
                    line,
                    "`mrdisc` has no counterpart; make this a router port on the switch, or `join` the groups",
                ),
                _ => self.unknown(line, word),
            }
        }
        for position in positions {
            let phyint = &mut self.phyints[position];
            (phyint.is_enabled, phyint.threshold) = (is_enabled, threshold);
        }
        Ok(())
    }

    /// Takes the `words` after `mroute` if `is_route`, and otherwise those after `mgroup`.
    fn entry(&mut self, line: &Line, words: &[&str], is_route: bool) -> Result<()> {
        let (mut input, mut source, mut group, mut outputs) = (None, None, None, Vec::new());
        let mut words = words.iter().copied();
        while let Some(word) = words.next() {
            match &*word.to_lowercase() {
                "from" => input = Some(line.value(word, words.next())?),
                "source" => source = Some(line.prefix(line.value(word, words.next())?)?.trunc()),
                "group" => group = Some(line.prefix(line.value(word, words.next())?)?.trunc()),
                "to" if is_route => outputs.extend(&mut words),
                // To skip a misspelt `source` would let every sender through.
                _ => {
                    return Err(
                        line.error(&format!("`{word}` has no meaning here; correct or remove it"))
                    );
                }
            }
        }
        let (Some(input), Some(group), false) = (input, group, is_route && outputs.is_empty())
        else {
            let to = if is_route { " to eth1" } else { "" };
            return Err(line.error(&format!(
                "a part is missing; write it like `from eth0 group 239.1.1.1{to}`"
            )));
        };
        let source = source.filter(|it| !it.addr().is_unspecified());
        let is_sound =
            |it: IpNet| it.addr().is_ipv6() == group.addr().is_ipv6() && !it.addr().is_multicast();
        if !group.network().is_multicast() || !source.is_none_or(is_sound) {
            return Err(line.error(
                "`group` takes a group, and `source` a sender of the same family; correct them",
            ));
        }
        if !is_routed_group(group.broadcast()) {
            self.draft
                .leave_out(line, "no router forwards a group of one link, so this is left out");
            return Ok(());
        }
        let outputs = outputs.into_iter().map(|word| self.enabled(line, word));
        let outputs = outputs.collect::<Result<Vec<_>>>()?.concat();
        for input in self.enabled(line, input)? {
            let traffic = Traffic { input, group, source };
            if is_route { self.route(line, traffic, &outputs) } else { self.join(line, traffic) }
        }
        Ok(())
    }

    fn join(&mut self, line: &Line, traffic: Traffic) {
        if size(traffic.group).saturating_mul(traffic.source.map_or(1, size)) > MAX_STATIC_JOINS {
            let why = format!(
                "weir joins at most {MAX_STATIC_JOINS} groups and sources, so this is left out"
            );
            return self.draft.leave_out(line, &why);
        }
        self.joins.insert(traffic);
    }

    /// Adds a route. Among routes for prefixes smcroute takes the first that matches, and weir the most specific.
    fn route(&mut self, line: &Line, traffic: Traffic, outputs: &[String]) {
        if outputs.contains(&traffic.input) {
            self.draft.leave_out(
                line,
                &format!(
                    "weir sends nothing back to its input, so the output {} is left out",
                    traffic.input
                ),
            );
        }
        let outputs = outputs.iter().filter(|&name| *name != traffic.input).cloned();
        let mut outputs: BTreeSet<_> = outputs.collect();
        if let Some((_, known)) = self.routes.iter_mut().find(|(it, _)| *it == traffic) {
            outputs.extend(known.drain(..));
            return known.extend(outputs);
        }
        let earlier = || {
            self.routes.iter().map(|(it, _)| it).filter(|it| !traffic.is_exact() && !it.is_exact())
        };
        if earlier().any(|it| it.covers(&traffic)) {
            return self.draft.leave_out(
                line,
                "smcroute never uses this route, as an earlier one covers it, so it is left out",
            );
        }
        if earlier().any(|it| it.overlaps(&traffic) && it.specificity() < traffic.specificity()) {
            self.draft.leave_out(
                line,
                "where an earlier route matches too, smcroute takes that one, and weir this one",
            );
        }
        self.routes.extend((!outputs.is_empty()).then(|| (traffic, Vec::from_iter(outputs))));
    }
}
