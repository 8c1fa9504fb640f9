//! `weir ordered`, through a weir and on a plain LAN.

use std::io::{PipeWriter, Write};
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};
use std::{fs, thread};

use anyhow::Result;
use rustix::process::Signal;
use testbed::star::Star;
use testbed::{Bench, Process, TcpFlow, wait_until};

use crate::support::{STAR, assert_fails, binary, failure, star_config, start};

const PAIR: &str = "link one:eth0=10.0.0.2/24 two:eth0=10.0.0.3/24";

/// The file that describes an ordered group, and the bench on which its nodes run.
struct Group<'a> {
    bench: &'a Bench,
    file: PathBuf,
}

impl<'a> Group<'a> {
    fn new(bench: &'a Bench, name: &str, text: &str) -> Result<Self> {
        let file = bench.file(name);
        fs::write(&file, format!("group = '239.4.4.4:7000'\n{text}"))?;
        Ok(Self { bench, file })
    }

    fn command(&self, node: &str, verb: &str, options: &str) -> Command {
        let mut command = self.bench.command(node, binary());
        command.args(["ordered", verb]).arg(&self.file).args(options.split_whitespace());
        command
    }

    fn serve(&self, node: &str, options: &str) -> Result<Process> {
        logged(Process::start(&mut self.command(node, "serve", options))?, "serving")
    }

    /// Starts a member on `node`, waits until it has joined, and returns it with its stdin.
    fn join(&self, node: &str, options: &str) -> Result<(Process, PipeWriter)> {
        let (reader, writer) = std::io::pipe()?;
        let member = Process::start_with(&mut self.command(node, "join", options), reader.into())?;
        Ok((logged(member, "joined")?, writer))
    }
}

/// Waits until `process` has logged `words` or has ended, and hands it back.
fn logged(mut process: Process, words: &str) -> Result<Process> {
    wait_until(words, || Ok(process.stderr().contains(words) || process.has_finished()?))?;
    Ok(process)
}

fn lines(member: &Process) -> usize {
    member.stdout_bytes().iter().filter(|&&byte| byte == b'\n').count()
}

#[test]
fn nine_members_in_three_domains_have_one_log_through_loss_and_a_killed_sequence_server()
-> Result<()> {
    const NODES: [&str; 3] = ["above", "left", "right"];
    const EACH: usize = 600;
    let bench = Bench::with(STAR)?;
    bench.run("router", "sysctl --quiet net.ipv4.ip_forward=1")?;
    let mut servers = String::from("key = 'sixteen letters or more'\n");
    for (net, node) in NODES.into_iter().enumerate() {
        bench.run(node, &format!("ip route replace default via 10.0.{net}.1"))?;
        bench.filter(node, "input", "ip protocol udp numgen random mod 100 < 5 counter drop")?;
        servers +=
            &format!("[[server]]\nname = '{node}'\ndomain = '{node}'\naddress = '10.0.{net}.2'\n");
    }
    let _weir = start(&bench, "router", &star_config("forwarding = 'xdp'"))?;
    let group = Group::new(&bench, "group.toml", &servers)?;
    let mut servers =
        NODES.map(|node| group.serve(node, "")).into_iter().collect::<Result<Vec<_>>>()?;
    let join = |index: usize| {
        let node = NODES[index % 3];
        group.join(node, &format!("--server {node} --count {}", 9 * EACH))
    };
    let mut members = (0..9).map(join).collect::<Result<Vec<_>>>()?;
    let say = |members: &mut [(Process, PipeWriter)], counts: std::ops::Range<usize>| {
        members.iter_mut().enumerate().try_for_each(|(index, (_, stdin))| {
            counts.clone().try_for_each(|count| writeln!(stdin, "{index} {count}"))
        })
    };
    say(&mut members, 0..EACH / 3)?;
    wait_until("the first lines", || Ok(lines(&members[0].0) > 0))?;
    say(&mut members, EACH / 3..2 * EACH / 3)?;
    servers[1].signal(Signal::KILL)?;
    say(&mut members, 2 * EACH / 3..EACH)?;
    wait_until("a member to notice", || {
        Ok(members[0].0.stderr().contains("waiting for the sequence server left"))
    })?;
    servers[1] = group.serve("left", "")?;
    let logs = members.iter_mut().map(|(member, _)| member.finish()).collect::<Result<Vec<_>>>()?;
    assert!(logs.iter().all(|log| *log == logs[0]));
    for index in 0..9 {
        let own = logs[0].lines().filter_map(|line| line.strip_prefix(&format!("{index} ")));
        assert!(own.eq((0..EACH).map(|count| count.to_string())), "the lines of member {index}");
    }
    assert!(!bench.run("left", "nft list ruleset")?.contains("packets 0 "));
    Ok(())
}

#[test]
fn one_serve_makes_a_group_and_a_late_joiner_gets_all_from_its_start() -> Result<()> {
    let bench = Bench::with(PAIR)?;
    let group = Group::new(&bench, "group.toml", "[[server]]\naddress = '10.0.0.2'")?;
    let _server = group.serve("one", "")?;
    let (mut early, mut stdin) = group.join("one", "--count 3")?;
    writeln!(stdin, "before")?;
    wait_until("the first line", || Ok(lines(&early) == 1))?;
    let (mut late, mut stdin) = group.join("two", "--quit --json")?;
    stdin.write_all(b"\n\"\x1b\xff")?;
    drop(stdin);
    let texts = late
        .finish()?
        .lines()
        .map(serde_json::from_str)
        .collect::<Result<Vec<serde_json::Value>, _>>()?;
    assert_eq!(texts.iter().map(|it| &it["text"]).collect::<Vec<_>>(), ["", "\"\x1b\u{fffd}"]);
    assert_eq!(
        texts.iter().map(|it| it["base64"].as_str()).collect::<Vec<_>>(),
        [None, Some("Ihv/")]
    );
    early.finish()?;
    assert_eq!(early.stdout_bytes(), b"before\n\n\"\x1b\xff\n");

    assert_fails(
        &mut Process::start(&mut group.command("two", "join", "--timeout 100ms"))?,
        "--timeout",
    )
}

#[test]
fn lines_of_a_megabyte_arrive_whole_among_short_ones_and_a_longer_one_is_refused() -> Result<()> {
    let bench = Bench::with(PAIR)?;
    bench.filter("two", "input", "ip protocol udp numgen inc mod 200 0 drop")?;
    let group = Group::new(&bench, "group.toml", "[[server]]\naddress = '10.0.0.2'")?;
    let _server = group.serve("one", "")?;
    let members = [group.join("one", "--count 408")?, group.join("two", "--count 408")?];
    let text = |letter: char| -> String {
        let lengths = [1 << 20, 1200, 1201, 100_000].into_iter().chain(1..=200);
        let digits =
            || (0..).flat_map(|number: u32| number.to_string().into_bytes()).map(char::from);
        lengths
            .flat_map(|length| [letter].into_iter().chain(digits()).take(length).chain(['\n']))
            .collect()
    };
    let texts = ['a', 'b'].map(text);
    let say = |((member, mut stdin), text): ((Process, PipeWriter), String)| {
        thread::spawn(move || stdin.write_all(text.as_bytes()));
        member
    };
    let mut members: Vec<_> = members.into_iter().zip(texts.clone()).map(say).collect();
    let log = members[0].finish()?;
    assert!(members[1].finish()? == log);
    for text in texts {
        assert!(log.lines().filter(|line| line[..1] == text[..1]).eq(text.lines()));
    }

    let mut long = say((group.join("two", "")?, format!("first\n{}\n", "b".repeat((1 << 20) + 1))));
    assert_fails(&mut long, "line 2 has more than 1048576 bytes")?;
    assert_eq!(long.stdout(), "first\n");
    Ok(())
}

#[test]
fn a_wrong_key_a_second_server_and_a_foreign_state_name_their_cure() -> Result<()> {
    let bench = Bench::with(PAIR)?;
    let text = |key: &str| {
        format!("key = '{key} and 16 more letters'\nserver = [{{ address = '10.0.0.2' }}]")
    };
    let [ours, theirs] = ["ours", "theirs"].map(|key| Group::new(&bench, key, &text(key)));
    let (ours, theirs) = (ours?, theirs?);
    let refusal = |node, options: &str, cure: &str| {
        let (code, log) = failure(&mut ours.command(node, "serve", options))?;
        assert!(code == Some(1) && log.contains(cure), "{log}");
        Ok::<_, anyhow::Error>(())
    };
    refusal("two", "", "no server has an address of this host")?;
    refusal(
        "one",
        &format!("--state {}", theirs.file.display()),
        "not the state of a sequence server",
    )?;
    refusal("one", &format!("--state {}", bench.file("none/state").display()), "with --state")?;
    let server = ours.serve("one", "")?;
    refusal("one", "", "stop the program that holds the port")?;
    let stranger =
        logged(Process::start(&mut theirs.command("two", "join", ""))?, "have another key")?;
    assert!(!stranger.stderr().contains("joined") && server.stderr().contains("have another key"));
    Ok(())
}

#[test]
fn a_region_moves_when_its_server_dies_and_a_stopped_member_is_told_that_it_is_behind() -> Result<()>
{
    let bench = Bench::with(PAIR)?;
    let servers = "server = [{ address = '10.0.0.2' }, { address = '10.0.0.3' }]";
    let group = Group::new(&bench, "group.toml", servers)?;
    let (_first, second) = (group.serve("one", "")?, group.serve("two", "")?);
    let (mut stopped, _stdin) = group.join("one", "")?;
    let (mut mover, mut stdin) = group.join("two", "--server 10.0.0.3 --quit")?;
    bench.filter("two", "input", "ip protocol udp numgen random mod 100 < 2 drop")?;
    drop(second);
    stopped.signal(Signal::STOP)?;
    // The text is far more than a window, and than the stopped member's socket holds.
    let text: String = (0..20_000).map(|count| format!("{count:0300}\n")).collect();
    let expected = text.clone();
    thread::spawn(move || stdin.write_all(text.as_bytes()));
    assert!(mover.finish()? == expected && mover.stderr().contains("moving to 10.0.0.2"));
    stopped.signal(Signal::CONT)?;
    assert_eq!(stopped.wait()?.code(), Some(1));
    assert!(stopped.stderr().contains("too far behind") && expected.starts_with(&stopped.stdout()));
    Ok(())
}

/// Three senders and their server are before the bottleneck, so only loss reports can slow them.
#[test]
fn the_group_and_a_tcp_flow_each_get_a_third_of_a_bottleneck() -> Result<()> {
    testbed::Urgency::Timely.adopt()?;
    let star = Star::new(binary(), "bridged", &[4000])?;
    star.bench.script("bench.sh", "shape wire0:out 4000 100")?;
    let group = Group::new(&star.bench, "group.toml", "server = [{ address = '10.0.0.2' }]")?;
    // The server syncs its state before each commit. On a disk that a compiler is writing to, that
    // would limit the group, and not the link.
    let memory = tempfile::tempdir_in("/dev/shm")?;
    let state = format!("--state {}", memory.path().join("state").display());
    let (_server, (listener, _stdin)) = (group.serve("source", &state)?, group.join("leaf0", "")?);
    fs::write(star.input(), format!("{:01000}\n", 0).repeat(10_000))?;
    let send = |_| {
        let input = Stdio::from(fs::File::open(star.input())?);
        Process::start_with(&mut group.command("source", "join", "--quit"), input)
    };
    let _senders = (0..3).map(send).collect::<Result<Vec<_>>>()?;
    wait_until("the group to fill the link", || Ok(lines(&listener) > 1000))?;

    let mut flow = TcpFlow::start(&star, "cubic")?;
    // At first TCP and the group still deliver what their slow starts have left waiting for repairs.
    flow.receive_for(Duration::from_secs(4))?;
    // The window is long because the shares swing with TCP's sawtooth, which takes several seconds.
    let (before, start) = (lines(&listener), Instant::now());
    let bytes = flow.receive_for(Duration::from_secs(60))?;
    let share = |bytes: u64| bytes as f64 * 8.0 / start.elapsed().as_secs_f64() / 4e6;
    let (tcp, ordered) = (share(bytes), share(1000 * (lines(&listener) - before) as u64));
    println!("of the link, in payload: TCP {tcp:.2}, the group {ordered:.2}");
    assert!(tcp > 1.0 / 3.0 && ordered > 1.0 / 3.0);
    Ok(())
}
