//! The modules of one crate, with the names that each defines, imports and mentions.

use std::collections::BTreeMap;
use std::ops::{Index, IndexMut};
use std::path::PathBuf;

/// The position of a module in its [`ModuleTree`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ModuleId(usize);

impl ModuleId {
    /// The crate's root, which is the first module added to a tree.
    pub const ROOT: Self = Self(0);
}

/// Which modules can see a name.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Visibility {
    /// Only the module that has the name, and the modules inside that one, can see it.
    Private,
    /// The name has some form of `pub`.
    Exported,
}

/// A path as the source spells it, such as `super::gate::Gate`.
#[derive(Clone)]
pub struct Mention {
    pub segments: Vec<String>,
    pub line: usize,
}

/// One leaf of a `use` tree.
pub struct Import {
    pub path: Mention,
    /// The name that the import brings into scope. A glob has none.
    pub name: Option<String>,
    pub visibility: Visibility,
}

#[derive(Default)]
pub struct Module {
    /// The module's name, which for the root is the crate's name.
    pub name: String,
    pub parent: Option<ModuleId>,
    /// The file that holds the module, relative to the workspace.
    pub file: PathBuf,
    /// Whether the module may use any other without that counting towards a circle.
    pub is_exempt: bool,
    pub children: BTreeMap<String, ModuleId>,
    /// The types, traits, functions, constants and macros that the module itself defines.
    pub items: BTreeMap<String, Visibility>,
    pub imports: Vec<Import>,
    /// The paths in the module's code, apart from those in `use` lines.
    pub mentions: Vec<Mention>,
}

#[derive(Default)]
pub struct ModuleTree(Vec<Module>);

impl ModuleTree {
    /// Adds `module`, and lists it among the children of its parent.
    pub fn add(&mut self, module: Module) -> ModuleId {
        let id = ModuleId(self.0.len());
        if let Some(parent) = module.parent {
            self[parent].children.insert(module.name.clone(), id);
        }
        self.0.push(module);
        id
    }

    pub fn modules(&self) -> impl Iterator<Item = ModuleId> {
        (0..self.0.len()).map(ModuleId)
    }

    /// The modules from the crate's root down to `module`, both included.
    pub fn lineage(&self, module: ModuleId) -> Vec<ModuleId> {
        let mut lineage: Vec<_> =
            std::iter::successors(Some(module), |&it| self[it].parent).collect();
        lineage.reverse();
        lineage
    }

    /// Whether `inner` is `outer` or lies somewhere inside `outer`.
    pub fn is_within(&self, inner: ModuleId, outer: ModuleId) -> bool {
        self.lineage(inner).contains(&outer)
    }
}

impl Index<ModuleId> for ModuleTree {
    type Output = Module;

    fn index(&self, id: ModuleId) -> &Module {
        &self.0[id.0]
    }
}

impl IndexMut<ModuleId> for ModuleTree {
    fn index_mut(&mut self, id: ModuleId) -> &mut Module {
        &mut self.0[id.0]
    }
}
