//! The config files and group files that the released manual and package give as examples.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use testbed::ordered::GroupFile;
use testbed::{Bench, output};

use super::release::Versions;

pub fn check(versions: &Versions) -> Result<String> {
    let examples = examples(&versions.released_sources)?;
    let (groups, configs): (Vec<_>, Vec<_>) = examples.iter().partition(|it| it.contains("server"));
    ensure!(!groups.is_empty() && !configs.is_empty(), "the released examples were not found");
    for text in &configs {
        compare(versions, text, summary)?;
    }
    for text in &groups {
        compare(versions, text, first_server)?;
    }
    Ok(format!("{} configs and {} group files mean the same", configs.len(), groups.len()))
}

/// Fails unless both binaries give the same account of the file `text`.
fn compare(versions: &Versions, text: &str, read: fn(&Path, &str) -> Result<String>) -> Result<()> {
    let (released, present) = (read(&versions.released, text)?, read(&versions.present, text)?);
    ensure!(released == present, "this file:\n{text}\nmeant:\n{released}\nand means:\n{present}");
    Ok(())
}

/// The sample files, the TOML blocks in the manual, and the packaged config with every setting
/// that it has commented out.
fn examples(sources: &Path) -> Result<Vec<String>> {
    let packaged = fs::read_to_string(sources.join("packaging/weir.toml"))?;
    let lines = packaged.lines();
    let settings =
        lines.map(|it| it.strip_prefix('#').filter(|it| !it.starts_with(' ')).unwrap_or(it));
    let mut examples = vec![settings.collect::<Vec<_>>().join("\n")];
    let pages = fs::read_dir(sources.join("docs"))?.flatten().map(|entry| entry.path());
    for path in pages.chain([sources.join("README.md")]) {
        match path.extension().and_then(|it| it.to_str()) {
            Some("toml") => examples.push(fs::read_to_string(path)?),
            Some("md") => {
                let page = fs::read_to_string(path)?;
                let blocks = page.split("```").skip(1).step_by(2);
                examples
                    .extend(blocks.filter_map(|it| it.strip_prefix("toml\n")).map(String::from));
            }
            _ => {}
        }
    }
    Ok(examples)
}

/// What `weir check` understands a config to say.
pub fn summary(weir: &Path, text: &str) -> Result<String> {
    let bench = Bench::pair()?;
    fs::write(bench.file("weir.toml"), text)?;
    output(&mut bench.command_line("source", weir, "check --config weir.toml"))
}

/// The name, address and domain under which the first server of a group file starts to serve.
fn first_server(weir: &Path, text: &str) -> Result<String> {
    let address =
        text.split_once("address = \"").and_then(|(_, rest)| rest.split(['"', ':']).next());
    let address = address.with_context(|| format!("no server has an address in:\n{text}"))?;
    let bench = Bench::with(&format!("link server:eth0={address}/24 other:eth0"))?;
    let log = GroupFile::new(&bench, text)?.serve("server", weir)?.stderr();
    let role = log.split_once("serving").and_then(|(_, rest)| rest.split(',').next());
    Ok(role.unwrap_or_default().into())
}
