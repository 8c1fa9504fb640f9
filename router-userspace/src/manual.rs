//! Checks the examples and links in the manual.

use std::fs;
use std::path::{Path, PathBuf};

use clap::{CommandFactory, Parser};

use crate::cli::Cli;
use crate::config::{Config, group};

fn root() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..")
}

fn pages() -> Vec<(PathBuf, String)> {
    let docs = fs::read_dir(root().join("docs")).unwrap().map(|entry| entry.unwrap().path());
    let pages = docs
        .filter(|path| path.extension().is_some_and(|it| it == "md"))
        .chain([root().join("README.md")]);
    pages.map(|path| (path.clone(), fs::read_to_string(path).unwrap())).collect()
}

fn blocks(language: &str) -> Vec<String> {
    let of_page = |(_, text): (PathBuf, String)| {
        let fenced = text.split("```").skip(1).step_by(2);
        fenced
            .filter_map(|block| block.strip_prefix(language)?.strip_prefix('\n').map(String::from))
            .collect::<Vec<_>>()
    };
    pages().into_iter().flat_map(of_page).collect()
}

#[test]
fn every_config_loads_and_so_does_the_packaged_one_without_its_comment_signs() {
    let packaged = fs::read_to_string(root().join("packaging/weir.toml")).unwrap();
    let bare: Vec<_> = packaged
        .lines()
        .map(|it| it.strip_prefix('#').filter(|it| !it.starts_with(' ')).unwrap_or(it))
        .collect();
    let examples = blocks("toml");
    assert!(examples.len() >= 4);
    for text in examples.into_iter().chain([bare.join("\n")]) {
        let file = tempfile::NamedTempFile::new().unwrap();
        fs::write(&file, &text).unwrap();
        let result = if text.contains("server") {
            group::load(file.path()).map(drop)
        } else {
            Config::from_text(&text).map(drop)
        };
        assert!(result.is_ok(), "{text}{result:?}");
    }
}

#[test]
fn every_command_line_parses_and_every_command_is_described() {
    let scripts = blocks("sh").concat();
    let commands = scripts
        .lines()
        .flat_map(|line| line.split('#').next().unwrap_or(line).split(['|', ';', '&']));
    let words = |command: &str| -> Vec<String> {
        let words = command.split_whitespace().skip_while(|&word| word == "sudo");
        words.take_while(|word| !word.starts_with('>')).map(Into::into).collect()
    };
    let ours: Vec<_> = commands
        .map(words)
        .filter(|it| it.first().is_some_and(|it| it.rsplit('/').next() == Some("weir")))
        .collect();
    assert!(ours.len() >= 15);
    for words in ours {
        assert_eq!(Cli::try_parse_from(&words).err().map(|it| it.to_string()), None, "{words:?}");
    }
    let page = fs::read_to_string(root().join("docs/cli.md")).unwrap();
    for command in Cli::command().get_subcommands() {
        assert!(page.contains(&format!("weir {}", command.get_name())), "{}", command.get_name());
    }
}

#[test]
fn every_link_leads_to_a_file_and_a_heading_in_it() {
    for (path, text) in pages() {
        for link in text.split("](").skip(1).filter_map(|rest| rest.split(')').next()) {
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { path.clone() } else { path.with_file_name(file) };
            let content = String::from_utf8_lossy(&fs::read(&target).expect(link)).to_lowercase();
            let slug = |line: &str| {
                line.trim_start_matches(['#', ' '])
                    .replace(' ', "-")
                    .replace(['`', '[', ']', '\'', ','], "")
            };
            assert!(
                anchor.is_empty()
                    || content.lines().any(|it| it.starts_with('#') && slug(it) == anchor),
                "{link}"
            );
        }
    }
}
