//! Reads the files of a crate into a tree of modules, by following its `mod` lines.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use syn::ext::IdentExt;
use syn::{Attribute, Expr, ExprLit, Item, ItemMod, Lit};

use super::mentions::{self, is_for_tests};
use super::tree::{Module, ModuleId, ModuleTree};

/// Reads the crate `name` from its `root` file. Files are reported relative to `workspace`.
pub fn read(name: &str, root: &Path, workspace: &Path) -> Result<ModuleTree> {
    let root = root.canonicalize().with_context(|| format!("cannot find {}", root.display()))?;
    let mut reader = Reader {
        tree: ModuleTree::default(),
        workspace: workspace.canonicalize()?,
        exempt_file: root.with_file_name("compat.rs"),
    };
    reader.read_file(
        Module { name: name.into(), ..Module::default() },
        &root,
        &folder_of(&root),
    )?;
    Ok(reader.tree)
}

struct Reader {
    tree: ModuleTree,
    workspace: PathBuf,
    /// The file that keeps the crate's released paths, and so has to reach into every module.
    exempt_file: PathBuf,
}

/// Where the files of a module's children are looked for.
struct Folders<'a> {
    /// The folder that holds `child.rs` or `child/mod.rs`.
    by_name: &'a Path,
    /// The folder that a `#[path]` attribute is relative to.
    by_path: &'a Path,
}

impl Reader {
    /// Adds `module` with the content of `file`. The files of its children are in `folder`.
    fn read_file(&mut self, mut module: Module, file: &Path, folder: &Path) -> Result<()> {
        module.file = file.strip_prefix(&self.workspace).unwrap_or(file).into();
        module.is_exempt |= file == self.exempt_file;
        let shown = module.file.display();
        let mut ancestors = module.parent.into_iter().flat_map(|it| self.tree.lineage(it));
        ensure!(ancestors.all(|it| self.tree[it].file != module.file), "{shown} includes itself");
        let source = syn::parse_file(&fs::read_to_string(file)?)
            .map_err(|error| anyhow!("{shown}:{}: {error}", error.span().start().line))?;
        if is_for_tests(&source.attrs) && module.parent.is_some() {
            return Ok(());
        }
        self.read_items(
            module,
            &source.items,
            &Folders { by_name: folder, by_path: &folder_of(file) },
        )
    }

    fn read_items(&mut self, mut module: Module, items: &[Item], folders: &Folders) -> Result<()> {
        mentions::collect(items, &mut module);
        let id = self.tree.add(module);
        items.iter().try_for_each(|item| match item {
            Item::Mod(child) if !is_for_tests(&child.attrs) => self.read_child(id, child, folders),
            _ => Ok(()),
        })
    }

    fn read_child(&mut self, parent: ModuleId, child: &ItemMod, folders: &Folders) -> Result<()> {
        let name = child.ident.unraw().to_string();
        let folder = folders.by_name.join(&name);
        let module = Module {
            name,
            parent: Some(parent),
            file: self.tree[parent].file.clone(),
            is_exempt: self.tree[parent].is_exempt,
            ..Module::default()
        };
        if let Some((_, items)) = &child.content {
            return self.read_items(module, items, &Folders { by_name: &folder, by_path: &folder });
        }
        let named = path_attribute(&child.attrs).map(|path| folders.by_path.join(path));
        let candidates = match &named {
            Some(file) => vec![file.clone()],
            None => vec![folder.with_extension("rs"), folder.join("mod.rs")],
        };
        let file =
            candidates.iter().find_map(|file| file.canonicalize().ok()).with_context(|| {
                format!(
                    "{} declares `mod {}`, which has no file",
                    module.file.display(),
                    module.name
                )
            })?;
        self.read_file(module, &file, &if named.is_some() { folder_of(&file) } else { folder })
    }
}

fn folder_of(file: &Path) -> PathBuf {
    file.parent().unwrap_or(file).into()
}

/// The file that `#[path = "..."]` names.
fn path_attribute(attributes: &[Attribute]) -> Option<String> {
    let attribute = attributes.iter().find(|it| it.path().is_ident("path"))?;
    match &attribute.meta.require_name_value().ok()?.value {
        Expr::Lit(ExprLit { lit: Lit::Str(path), .. }) => Some(path.value()),
        _ => None,
    }
}
