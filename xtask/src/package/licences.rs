//! The licences of the crates that are linked into the binary, or into the eBPF object inside it.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde_json::Value;
use xshell::{Shell, cmd};

/// The packages whose code is in the binary, each with the target that it is built for, unless that is the
/// host.
const LINKED: [(&str, Option<&str>); 2] =
    [("router-userspace", None), ("router-ebpf", Some("bpfel-unknown-none"))];
/// How the names of the files with a crate's licence start, in lower case.
const FILE_NAMES: [&str; 6] = ["license", "licence", "copying", "copyright", "notice", "unlicense"];
/// Where such files lie in a crate. `upstream` holds the sources of a bundled C library.
const DIRECTORIES: [&str; 3] = ["", "LICENSES", "upstream"];

/// A list of the linked crates with their licences, and the text of each licence.
pub fn of_linked_crates(shell: &Shell) -> Result<String> {
    let mut linked = BTreeSet::new();
    for (package, target) in LINKED {
        let tree = cmd!(
            shell,
            "cargo tree --locked --package {package} --edges normal,no-proc-macro --prefix none"
        )
        .args(target.into_iter().flat_map(|target| ["--target", target]))
        .quiet()
        .read()?;
        linked
            .extend(tree.lines().map(|line| line.split(' ').take(2).collect::<Vec<_>>().join(" ")));
    }
    let metadata: Value = serde_json::from_str(
        &cmd!(shell, "cargo metadata --locked --format-version 1").quiet().read()?,
    )?;
    let (mut notice, mut texts) = (String::from("\n"), BTreeMap::<String, Vec<String>>::new());
    // The workspace's own packages have no source.
    for package in
        metadata["packages"].as_array().into_iter().flatten().filter(|it| !it["source"].is_null())
    {
        let field = |key: &str| {
            package[key].as_str().with_context(|| format!("{} has no {key}", package["name"]))
        };
        let name = format!("{} v{}", field("name")?, field("version")?);
        if !linked.contains(&name) {
            continue;
        }
        writeln!(notice, "{name}: {}", field("license")?)?;
        let files = files(shell, &Path::new(field("manifest_path")?).with_file_name(""));
        if files.is_empty() {
            let authors =
                package["authors"].as_array().into_iter().flatten().filter_map(Value::as_str);
            let origin: Vec<_> = authors.chain(package["repository"].as_str()).collect();
            writeln!(
                notice,
                "    Its licence's text is as in the other crates. By: {}",
                origin.join(", ")
            )?;
        }
        for file in files {
            let text = String::from_utf8_lossy(&shell.read_binary_file(file)?)
                .trim()
                .replace("\r\n", "\n");
            texts.entry(text).or_default().push(name.clone());
        }
    }
    for (text, names) in texts {
        write!(notice, "\n{:=<78}\n{}\n{:-<78}\n{text}\n", "", names.join("\n"), "")?;
    }
    Ok(notice)
}

/// The files with the licences of the crate in `root`.
fn files(shell: &Shell, root: &Path) -> Vec<PathBuf> {
    let is_licence = |path: &PathBuf| {
        let relative = path.strip_prefix(root).unwrap_or(path).iter();
        let mut parts = relative.map(|part| part.to_string_lossy().to_lowercase());
        path.is_file() && parts.any(|part| FILE_NAMES.iter().any(|start| part.starts_with(start)))
    };
    let all = DIRECTORIES
        .iter()
        .flat_map(|directory| shell.read_dir(root.join(directory)).unwrap_or_default());
    all.filter(is_licence).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_encoder_the_bpf_library_and_the_runtime_are_covered_and_test_tools_are_not() {
        let shell = Shell::new().unwrap();
        shell.change_dir(crate::workspace());
        let notice = of_linked_crates(&shell).unwrap();
        for words in
            ["Cisco Systems", "\naya-ebpf v", "\ntokio v", "Tokio Contributors", "Apache License"]
        {
            assert!(notice.contains(words), "{words}");
        }
        assert!(!notice.contains("proptest") && !notice.contains("router-common"));
    }
}
