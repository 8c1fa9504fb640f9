//! What the package installs: the service, the config, manual pages and completions.

use std::fs;
use std::process::Command;

use anyhow::{Context, Result};
use testbed::video_job::GROUP;
use testbed::{Bench, Process, Weir, output, wait_until};

use crate::support::{STAR, binary, deliver, failure, star_config};

#[test]
fn the_services_capabilities_are_enough_and_each_is_needed() -> Result<()> {
    let unit = include_str!("../packaging/weir.service");
    let granted = unit
        .lines()
        .find_map(|line| line.strip_prefix("CapabilityBoundingSet="))
        .context("no such line")?;
    let granted: Vec<_> =
        granted.split(' ').map(|name| name.replace("CAP_", ",+").to_lowercase()).collect();
    let bench = Bench::with(STAR)?;
    let weir = Weir::new(&bench, "router", binary(), &star_config(""))?;
    let pins = weir.state_dir().join("bpf");
    fs::create_dir_all(&pins)?;
    output(Command::new("mount").args(["-t", "bpf", "-o", "mode=700", "weir"]).arg(&pins))?;
    let run_with = |capabilities: &[String]| {
        let mut command = bench.command("router", "setpriv");
        command
            .arg(format!("--bounding-set=-all{}", capabilities.concat()))
            .args(["--inh-caps=-all", "--no-new-privs"]);
        command
            .arg(binary())
            .args(["run", "--config"])
            .arg(weir.config())
            .arg("--state-dir")
            .arg(weir.state_dir());
        command
    };
    for index in 0..granted.len() {
        assert_eq!(
            failure(&mut run_with(&[&granted[..index], &granted[index + 1..]].concat()))?.0,
            Some(1)
        );
    }
    let (sender, member) = (bench.sender("above", 8)?, bench.member("left", GROUP, None)?);
    for words in ["running with", "taken over"] {
        let mut process = Process::start(&mut run_with(&granted))?;
        wait_until(words, || Ok(!process.has_finished()? && process.stderr().contains(words)))?;
        deliver(&sender, GROUP, &member, words)?;
        assert!(
            weir.ask("show maps")?.contains("DEVICES")
                && weir.interface("up0")?["forwarding"] == "xdp"
        );
    }
    Ok(())
}

#[test]
fn every_command_has_a_manual_page_and_the_completions_are_sound_shell() -> Result<()> {
    let directory = tempfile::tempdir()?;
    output(Command::new(binary()).args(["generate", "manual"]).arg(directory.path()))?;
    for (page, words) in [
        ("weir.1", "multicast router"),
        ("weir-explain.1", "watch"),
        ("weir-file-send.1", "receivers"),
    ] {
        assert!(fs::read_to_string(directory.path().join(page))?.contains(words), "{page}");
    }
    let script = output(Command::new(binary()).args(["generate", "completions", "bash"]))?;
    let trial =
        "COMP_WORDS=(weir show str) COMP_CWORD=2; _weir weir str show; echo \"${COMPREPLY[@]}\"";
    fs::write(directory.path().join("trial"), script + trial)?;
    assert_eq!(output(Command::new("bash").arg(directory.path().join("trial")))?, "streams\n");
    Ok(())
}

#[test]
fn a_big_endian_target_is_refused_at_compile_time() -> Result<()> {
    for (order, is_refused) in [("big", true), ("little", false)] {
        let mut script = Command::new(env!("BUILD_SCRIPT"));
        script
            .env("CARGO_MANIFEST_DIR", env!("CARGO_MANIFEST_DIR"))
            .env("CARGO_CFG_TARGET_ENDIAN", order);
        assert_eq!(
            output(&mut script)?.contains("cargo::error=weir's eBPF programs are little-endian"),
            is_refused
        );
    }
    Ok(())
}
