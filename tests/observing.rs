//! `weir top`, `weir decisions`, the metrics, the filters and the dissector, on live traffic.

use std::collections::BTreeSet;
use std::io::Read;
use std::net::TcpStream;
use std::process::{Command, Stdio};

use anyhow::Result;
use serde_json::Value;
use testbed::layered::{self, Receiver};
use testbed::mix::{IPV4, Mix};
use testbed::star::Star;
use testbed::video_job::GROUP;
use testbed::{Bench, Process, Weir, output, tshark, wait_for, wait_until};

use crate::support::{STAR, binary, failure, get, metrics, star_config, start};

const TABLES: &str = "stream = [{ group = '239.1.1.1', layers = 'frame-marking' }]\nmetrics = {}";

/// Runs `test` on a router with a stream of five layers to both hosts below, and two layers on `down0`.
fn with_a_thinned_stream(test: impl FnOnce(&Bench, &Weir<'_>) -> Result<()>) -> Result<()> {
    let bench = Bench::with(STAR)?;
    let weir = start(&bench, "router", &star_config(TABLES))?;
    let _members = [bench.member("left", GROUP, None)?, bench.member("right", GROUP, None)?];
    let _sender = layered::send(&bench, "above", binary(), GROUP, "")?;
    wait_until("the stream", || Ok(weir.output("239.1.1.1", "down1")?["forwarded_layer"] == 5))?;
    weir.ask("set layer down0 239.1.1.1 --cap 2")?;
    wait_until("the thinning", || Ok(weir.drops("down0", "thinned")? > 0))?;
    test(&bench, &weir)
}

#[test]
fn metrics_pass_promtool_stay_on_loopback_and_end_with_their_table() -> Result<()> {
    with_a_thinned_stream(|bench, weir| {
        let _silent = bench.enter("router", || Ok(TcpStream::connect("127.0.0.1:9547")?))?;
        let page = metrics(bench)?;
        for line in [
            "weir_thinned_streams{interface=\"down0\"} 1",
            "weir_thinned_streams{interface=\"down1\"} 0",
        ] {
            assert!(page.lines().any(|it| it == line), "{page}");
        }
        assert!(
            page.contains("{interface=\"down0\",reason=\"thinned\"}") && !page.contains("239.1")
        );
        std::fs::write(bench.file("page"), &page)?;
        let mut promtool = Command::new(testbed::unpacked("prometheus")?.join("usr/bin/promtool"));
        Process::start_with(
            promtool.args(["check", "metrics"]),
            std::fs::File::open(bench.file("page"))?.into(),
        )?
        .finish()?;
        assert!(get(bench, "127.0.0.1:9547", "/")?.starts_with("HTTP/1.1 404"));
        assert!(get(bench, "10.0.0.1:9547", "/metrics").is_err());
        std::fs::write(weir.config(), star_config(""))?;
        weir.ask("reload")?;
        wait_until("the port to close", || Ok(get(bench, "127.0.0.1:9547", "/metrics").is_err()))
    })
}

#[test]
fn decisions_come_with_their_reasons_and_reports_can_be_filtered_or_cut_short() -> Result<()> {
    with_a_thinned_stream(|_, weir| {
        let kept = weir.ask("decisions --once")?;
        assert!(
            kept.contains(
                "DROP 10.0.0.2 > 239.1.1.1:5004 on down0: layer 5 to 2 (`weir set` says so)"
            ),
            "{kept}"
        );
        let follower = Process::start(&mut weir.command("decisions --json --interface down1"))?;
        for (rate, action, reason) in
            [("500kbit", "drop", "the link is full: load"), ("9mbit", "add", "the link has room")]
        {
            weir.ask(&format!("set rate down1 {rate}"))?;
            let is_it = |it: &Value| {
                it["action"] == action
                    && it["reason"].as_str().is_some_and(|it| it.starts_with(reason))
            };
            wait_until(action, || {
                Ok(follower.stdout().lines().flat_map(serde_json::from_str).any(|it| is_it(&it)))
            })?;
        }
        assert!(!follower.stdout().contains("down0"));

        for topic in ["interfaces", "groups", "streams", "drops", "maps"] {
            let table = weir.ask(&format!("show {topic} --interface down0"))?;
            let others = table.lines().filter(|it| it.contains("down1") && !it.contains("down0"));
            assert!(table.contains("down0") && others.count() == 0, "{table}");
        }
        assert!(
            weir.ask("show streams --group 239.1.1.1:5004 --source 10.0.0.2")?.contains("down1")
        );
        assert!(weir.ask("show streams --group 239.1.1.1:5006")?.contains("nothing matches"));
        assert_eq!(failure(&mut weir.command("show drops --group 239.1.1.1"))?.0, Some(2));
        for words in ["show maps", "decisions"] {
            let closed = std::io::pipe()?.1;
            let ended = weir.command(words).stdout(closed).stderr(Stdio::piped()).output()?;
            assert!(ended.status.success() && ended.stderr.is_empty(), "{ended:?}");
        }
        Ok(())
    })
}

#[test]
fn top_fits_a_terminal_of_80_by_24_follows_its_size_and_gives_it_back() -> Result<()> {
    with_a_thinned_stream(|bench, weir| {
        let tmux = || {
            let mut command = Command::new("tmux");
            command.args(["-u", "-f", "/dev/null", "-S"]).arg(bench.file("tmux"));
            command
        };
        let order = |words: &str| output(tmux().args(words.split(' ')));
        let screen_with = |words: &str| {
            wait_for(words, || Ok(Some(order("capture-pane -p")?).filter(|it| it.contains(words))))
        };
        let _server = Process::start(tmux().arg("-D"))?;
        wait_until("tmux", || Ok(bench.file("tmux").exists()))?;
        let script = "\"$0\" top --interval 50ms --state-dir \"$1\"; echo ended with $?; sleep 60";
        output(
            tmux()
                .args("new-session -d -x 80 -y 24 sh -c".split(' '))
                .arg(script)
                .arg(binary())
                .arg(weir.state_dir()),
        )?;
        let screen = screen_with(&"█".repeat(12))?;
        println!("{screen}");
        let row = |start: &str| {
            screen
                .lines()
                .any(|it| it.split_whitespace().collect::<Vec<_>>().join(" ").starts_with(start))
        };
        assert!(
            row("INTERFACE LOAD")
                && row("239.1.1.1 10.0.0.2 down0")
                && row("239.1.1.1:5004 down0")
                && row("no PGM or RIST session")
                && screen.contains("2/5")
        );
        assert!(screen.contains("OVERFLOWS") && screen.contains("bit in"), "{screen}");
        order("resize-window -x 140 -y 30")?;
        screen_with(&"█".repeat(60))?;
        order("resize-window -x 60 -y 6")?;
        screen_with("more lines below")?;
        order("send-keys PageDown")?;
        screen_with("no PGM or RIST session")?;
        order("resize-window -x 2 -y 1")?;
        order("resize-window -x 80 -y 24")?;
        screen_with("INTERFACE")?;
        order("send-keys q")?;
        assert!(!screen_with("ended with 0")?.contains("INTERFACE"));
        assert!(failure(&mut weir.command("top"))?.1.contains("needs a terminal"));
        Ok(())
    })
}

#[test]
fn the_dissector_reads_every_kind_of_message_and_survives_cut_ones() -> Result<()> {
    let star = Star::new(binary(), "routed", &[3000, 20_000])?;
    let interfaces =
        "{ name = 'up0', upstream = true }, { name = 'down0', rate = '3mbit' }, { name = 'down1' }";
    let weir = start(&star.bench, "router", &format!("interface = [{interfaces}]{}", IPV4.tables))?;
    let taps = [star.bench.tap("source", "eth0")?, star.bench.tap("leaf0", "eth0")?];
    let mut mix =
        Mix::start(&star.bench, binary(), &IPV4, 300_000, || Ok(weir.show("groups")?.len() == 7))?;
    let _modest =
        Receiver::start(&star.bench, "leaf0", binary(), "239.1.1.2:5004", "--max-layer 1")?;
    mix.finish()?;
    assert!(weir.ask("decisions --once")?.contains("LIMIT 10.0.0.2 > 239.2.2.2:5555 on down0: "));
    drop(mix);
    let (mut frames, mut buffer) = (Vec::new(), [0; 2048]);
    for mut tap in taps {
        tap.set_nonblocking(true)?;
        frames.extend(std::iter::from_fn(|| {
            tap.read(&mut buffer).ok().map(|size| buffer[..size].to_vec())
        }));
    }
    let cut: Vec<_> = frames
        .iter()
        .enumerate()
        .map(|(index, it)| it[..it.len().min(43 + index % 90)].to_vec())
        .collect();
    let script = concat!("lua_script:", env!("CARGO_MANIFEST_DIR"), "/../packaging/weir.lua");
    let listing = tshark(
        frames.iter().chain(&cut),
        ["-X", script, "-O", "weir,_ws.lua", "-Y", "weir or _ws.lua.error"],
    )?;
    let lines: BTreeSet<_> = listing.lines().map(str::trim).collect();
    assert!(
        !listing.contains("Lua Error"),
        "{:?}",
        lines.iter().find(|it| it.contains("Lua Error"))
    );
    for start in [
        "Kind: SESS",
        "Kind: ADD_REQ",
        "Kind: DROP_REQ",
        "Group: ::ffff:239.1.1.2",
        "Previous hop: ::ffff:10.0.1.1",
        "Highest layer of the source: 5",
        "Advice: grant",
        "Promised kilobits per second: 500",
        "Type: grant",
        "Type: commit",
        "Length: 3",
        "Version of the roll call: 1",
        "Table size: 256",
        "Bytes per second: 1250000",
        "Name: input",
        "Size: 300000",
        "Response: STATUS",
        "Packets held at the start: 0",
        "Author's address: ::ffff:10.0.1.2",
        "Round trip to the source in us: 0",
    ] {
        assert!(lines.iter().any(|line| line.starts_with(start)), "{start}");
    }
    Ok(())
}
