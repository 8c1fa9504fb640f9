//! Finds the circles among the uses that a crate's modules make of each other.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use super::resolve::{self, Use};
use super::tree::{ModuleId, ModuleTree};

/// A dependency among the parts of one module. Each child is a part, with all that is inside the
/// child. The module's own code is one more part, which has the module's own id.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Edge {
    from: ModuleId,
    to: ModuleId,
}

/// The edges among the parts of one module, each with the uses that make it.
type Graph = BTreeMap<Edge, Vec<Use>>;

/// Parts of one module that each depend on all the others, directly or indirectly.
pub struct Circle<'a> {
    tree: &'a ModuleTree,
    /// The module whose parts form the circle.
    module: ModuleId,
    edges: Graph,
}

/// All the circles in a crate.
pub fn circles(tree: &ModuleTree) -> Vec<Circle<'_>> {
    let mut circles = Vec::new();
    for (module, mut graph) in graphs(tree) {
        while let Some(edge) = graph.keys().copied().next() {
            let members = reachable(&graph, edge.from).into_iter();
            let members: BTreeSet<_> =
                members.filter(|&it| reachable(&graph, it).contains(&edge.from)).collect();
            let is_inside = |it: &Edge| members.contains(&it.from) && members.contains(&it.to);
            let edges: Graph = graph.extract_if(.., |it, _| is_inside(it)).collect();
            graph.remove(&edge);
            if !edges.is_empty() {
                circles.push(Circle { tree, module, edges });
            }
        }
    }
    circles
}

/// Files each use under the innermost module that holds both the user and the definer.
fn graphs(tree: &ModuleTree) -> BTreeMap<ModuleId, Graph> {
    let mut graphs = BTreeMap::<ModuleId, Graph>::new();
    let users = tree.modules().filter(|&it| !tree[it].is_exempt);
    for used in users.flat_map(|it| resolve::uses(tree, it)).filter(|it| it.user != it.definer) {
        let (from, to) = (tree.lineage(used.user), tree.lineage(used.definer));
        let shared = from.iter().zip(&to).take_while(|(left, right)| left == right).count();
        let module = from[shared - 1];
        let part = |lineage: &[ModuleId]| lineage.get(shared).copied().unwrap_or(module);
        let edge = Edge { from: part(&from), to: part(&to) };
        let uses = graphs.entry(module).or_default().entry(edge).or_default();
        if !uses.iter().any(|it| it.user == used.user && it.name == used.name) {
            uses.push(used);
        }
    }
    graphs
}

/// The parts that one or more edges lead to from `start`.
fn reachable(graph: &Graph, start: ModuleId) -> BTreeSet<ModuleId> {
    let (mut found, mut pending) = (BTreeSet::new(), vec![start]);
    while let Some(part) = pending.pop() {
        let next = graph.keys().filter(|edge| edge.from == part).map(|edge| edge.to);
        pending.extend(next.filter(|&it| found.insert(it)));
    }
    found
}

impl Circle<'_> {
    /// The names of the parts in the circle, in alphabetical order.
    pub fn members(&self) -> BTreeSet<&str> {
        self.edges.keys().map(|edge| self.name(edge.from)).collect()
    }

    fn name(&self, part: ModuleId) -> &str {
        if part == self.module { "self" } else { &self.tree[part].name }
    }
}

impl fmt::Display for Circle<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let tree = self.tree;
        let path: Vec<_> = tree.lineage(self.module).iter().map(|&it| &*tree[it].name).collect();
        let members = Vec::from_iter(self.members());
        writeln!(out, "A circle in {}: {}", path.join("::"), members.join(", "))?;
        // The edges with the fewest uses come first, because they are the easiest to cut.
        let mut edges = Vec::from_iter(&self.edges);
        edges.sort_by_key(|(_, uses)| uses.len());
        for (edge, uses) in edges {
            writeln!(out, "  {} -> {}", self.name(edge.from), self.name(edge.to))?;
            for Use { user, name, line, .. } in uses {
                writeln!(out, "    {}:{line}: {name}", tree[*user].file.display())?;
            }
        }
        Ok(())
    }
}
