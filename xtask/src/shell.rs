//! `cargo xtask shell`: a bench with a running router and video, for as long as a shell is open on it.

use std::fs;

use anyhow::Result;
use testbed::video_job::{self, GROUP};
use testbed::{Clip, Codec, Process, Weir};

use crate::root::Prepared;

/// The video ends after this many hours, minutes and seconds, in case the shell is forgotten.
const LONGEST_RUN: &str = "8:00:00";

pub fn run(Prepared { weir: binary, directory }: &Prepared) -> Result<()> {
    let clip = Clip::get(Codec::H264, directory)?;
    let kilobits = video_job::narrow_kilobits(&clip);
    let bench = video_job::bench("routed", kilobits)?;
    let mut weir = Weir::new(&bench, "router", binary, &video_job::config("h264", kilobits))?
        .without_debugging();
    // Ctrl-C in the shell goes to the shell's own jobs, and so leaves the router and the sender
    // alone.
    weir.run()?;
    let [narrow, wide] = video_job::RECEIVERS;
    let _members = [bench.member(narrow, GROUP, None)?, bench.member(wide, GROUP, None)?];
    let mut sender = bench.command("source", "ffmpeg");
    sender.args("-loglevel error -re -stream_loop -1 -i".split(' ')).arg(&clip.path);
    let _sender = Process::start(sender.args([
        "-t",
        LONGEST_RUN,
        "-c",
        "copy",
        "-f",
        "rtp",
        &format!("rtp://{GROUP}?ttl=8"),
    ]))?;
    let startup = format!(
        "PS1='router# '\non() {{ nsenter --net=\"/run/netns/{}$1\" \"${{@:2}}\"; }}\n",
        bench.name_of("")
    );
    fs::write(bench.file("startup"), startup)?;
    fs::create_dir(bench.file("bin"))?;
    std::os::unix::fs::symlink(binary, bench.file("bin/weir"))?;
    eprintln!(
        "ffmpeg on `source` sends to {GROUP}. `{narrow}` is behind down0, and `{wide}` behind down1. Try:
    weir top
    weir explain 10.0.0.2 {GROUP}
    weir set rate down0 900kbit; weir decisions
    on {narrow} ip -s link
The config is {}. `exit` removes the bench.",
        weir.config().display()
    );
    let path = [bench.file("bin")]
        .into_iter()
        .chain(std::env::split_paths(&std::env::var_os("PATH").unwrap_or_default()))
        .collect::<Vec<_>>();
    let mut shell = bench.command("router", "bash");
    shell.arg("--rcfile").arg(bench.file("startup")).env("PATH", std::env::join_paths(path)?);
    Ok(shell.env("WEIR_STATE_DIR", weir.state_dir()).status().map(drop)?)
}
