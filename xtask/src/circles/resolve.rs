//! Follows each path through imports, re-exports and globs to the module that defines its item.

use super::tree::{Import, Mention, ModuleId, ModuleTree, Visibility};

/// One place where a module uses an item of its crate.
pub struct Use {
    pub user: ModuleId,
    pub definer: ModuleId,
    /// The item's name where it is defined.
    pub name: String,
    pub line: usize,
}

/// Every use that the code and the private imports of `user` make of an item of the crate.
pub fn uses(tree: &ModuleTree, user: ModuleId) -> Vec<Use> {
    let mut resolver = Resolver { tree, in_progress: Vec::new() };
    let mut uses = Vec::new();
    let mut add = |path: &Mention, is_glob: bool| {
        for meaning in resolver.path(user, &path.segments) {
            let (definer, name) = match meaning {
                Meaning::Item { definer, name } => (definer, name),
                // A glob can bring in a trait whose name the code never spells.
                Meaning::Module(it) if is_glob && !tree.is_within(user, it) => (it, "*".into()),
                Meaning::Module(_) | Meaning::Foreign => continue,
            };
            uses.push(Use { user, definer, name, line: path.line });
        }
    };
    for import in tree[user].imports.iter().filter(|it| it.visibility == Visibility::Private) {
        add(&import.path, import.name.is_none());
    }
    tree[user].mentions.iter().for_each(|mention| add(mention, false));
    uses
}

/// What a name stands for. A name can have several meanings, such as a module and a function.
enum Meaning {
    Module(ModuleId),
    Item {
        definer: ModuleId,
        name: String,
    },
    /// The name belongs to another crate or to the language, or is a variable.
    Foreign,
}

impl Meaning {
    fn module(&self) -> Option<ModuleId> {
        match self {
            Self::Module(module) => Some(*module),
            _ => None,
        }
    }
}

struct Resolver<'a> {
    tree: &'a ModuleTree,
    /// The imports that are being followed. Imports can refer to each other without end.
    in_progress: Vec<&'a Import>,
}

impl<'a> Resolver<'a> {
    /// The meanings of a path that is written in the module `origin`.
    fn path(&mut self, origin: ModuleId, segments: &[String]) -> Vec<Meaning> {
        let mut meanings = vec![Meaning::Module(origin)];
        for (position, name) in segments.iter().enumerate() {
            let Some(module) = meanings.iter().find_map(Meaning::module) else {
                // The rest of the path is inside a type. A function has nothing inside, so a path
                // that goes on after a function's name starts with a crate of the same name.
                meanings.retain(|it| {
                    matches!(it, Meaning::Item { name, .. } if name.starts_with(char::is_uppercase))
                });
                break;
            };
            meanings = match name.as_str() {
                "crate" => vec![Meaning::Module(ModuleId::ROOT)],
                "self" => vec![Meaning::Module(module)],
                "super" => self.tree[module].parent.map(Meaning::Module).into_iter().collect(),
                _ => self.name(module, name, module),
            };
            if meanings.is_empty() && position > 0 {
                // The crate compiles, so a macro must have defined the name in this module.
                meanings.push(Meaning::Item { definer: module, name: name.clone() });
            }
        }
        if meanings.is_empty() { vec![Meaning::Foreign] } else { meanings }
    }

    /// The meanings of `name` in `module`, as far as the module `viewer` can see them.
    fn name(&mut self, module: ModuleId, name: &str, viewer: ModuleId) -> Vec<Meaning> {
        let tree = self.tree;
        let is_visible =
            |it: Visibility| it == Visibility::Exported || tree.is_within(viewer, module);
        let scope = &tree[module];
        let mut meanings: Vec<_> =
            scope.children.get(name).copied().map(Meaning::Module).into_iter().collect();
        if scope.items.get(name).is_some_and(|&it| is_visible(it)) {
            meanings.push(Meaning::Item { definer: module, name: name.into() });
        }
        let imports = |name: Option<&'_ str>| -> Vec<&'a Import> {
            let matching = scope.imports.iter().filter(|it| it.name.as_deref() == name);
            matching.filter(|it| is_visible(it.visibility)).collect()
        };
        for import in imports(Some(name)) {
            meanings.extend(self.follow(import, |this| this.path(module, &import.path.segments)));
        }
        if !meanings.is_empty() {
            return meanings;
        }
        for glob in imports(None) {
            meanings.extend(self.follow(glob, |this| {
                let source =
                    this.path(module, &glob.path.segments).iter().find_map(Meaning::module);
                source.map(|source| this.name(source, name, module)).unwrap_or_default()
            }));
        }
        meanings
    }

    /// Calls `resolve`, unless `import` is already being followed.
    fn follow(
        &mut self,
        import: &'a Import,
        resolve: impl FnOnce(&mut Self) -> Vec<Meaning>,
    ) -> Vec<Meaning> {
        if self.in_progress.iter().any(|&it| std::ptr::eq(it, import)) {
            return Vec::new();
        }
        self.in_progress.push(import);
        let meanings = resolve(self);
        self.in_progress.pop();
        meanings
    }
}
