//! Three hosts on one LAN that all send lines, and that each lose 5% of the packets that come to
//! them.

use std::io::Write;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::path::Path;

use anyhow::{Result, ensure};
use testbed::{Bench, Process, wait_until};

use crate::markdown;

const HOSTS: [&str; 3] = ["one", "two", "three"];
const EACH: usize = 300;
const GROUP: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::new(239, 4, 4, 4), 7000);

type Log = Vec<String>;

pub fn run(weir: &Path) -> Result<()> {
    let link = |(index, host)| format!("link lan:{host} {host}:eth0=10.0.0.{}/24\n", index + 1);
    let links: String = HOSTS.into_iter().enumerate().map(link).collect();
    let bench = Bench::with(&format!("{links}bridge lan {}", HOSTS.join(" ")))?;
    HOSTS.iter().try_for_each(|host| {
        bench.filter(host, "input", "ip protocol udp numgen random mod 20 0 drop")
    })?;
    let agree = |logs: &[Log]| logs.iter().all(|log| *log == logs[0]);
    let row = |name: &str, logs: &[Log]| {
        let counts: Vec<_> = logs.iter().map(|log| log.len().to_string()).collect();
        vec![name.into(), counts.join(", "), if agree(logs) { "yes" } else { "no" }.into()]
    };
    let (plain, ordered) = (with_plain_udp(&bench)?, with_weir(&bench, weir)?);
    println!("Each of three hosts has sent {EACH} lines.\n");
    let rows = [row("plain multicast", &plain), row("weir ordered", &ordered)];
    markdown::print(&["with", "lines at each host", "the same log everywhere"], rows.into_iter());
    ensure!(agree(&ordered), "the members of the ordered group disagree");
    Ok(())
}

fn with_plain_udp(bench: &Bench) -> Result<Vec<Log>> {
    let sockets =
        HOSTS.iter().map(|host| bench.member(host, GROUP, None)).collect::<Result<Vec<_>>>()?;
    let (mut logs, mut buffer) = (vec![Log::new(); HOSTS.len()], [0; 64]);
    for line in 0..EACH {
        for (host, socket) in HOSTS.iter().zip(&sockets) {
            socket.send_to(format!("{host} {line}").as_bytes(), GROUP)?;
        }
        for (socket, log) in sockets.iter().zip(&mut logs) {
            while let Ok(size) = socket.recv(&mut buffer) {
                log.push(String::from_utf8_lossy(&buffer[..size]).into());
            }
        }
    }
    Ok(logs)
}

fn with_weir(bench: &Bench, weir: &Path) -> Result<Vec<Log>> {
    let file = bench.file("group.toml");
    std::fs::write(&file, format!("group = '{GROUP}'\nserver = [{{ address = '10.0.0.1' }}]"))?;
    let _server =
        Process::start(bench.command(HOSTS[0], weir).args(["ordered", "serve"]).arg(&file))?;
    let join = |host: &&str| {
        let (mut command, (reader, writer)) = (bench.command(host, weir), std::io::pipe()?);
        command.args(["ordered", "join", "--count", &(EACH * HOSTS.len()).to_string()]).arg(&file);
        Ok((Process::start_with(&mut command, reader.into())?, writer))
    };
    let mut members = HOSTS.iter().map(join).collect::<Result<Vec<_>>>()?;
    wait_until("the members", || Ok(members.iter().all(|it| it.0.stderr().contains("joined"))))?;
    for (host, (_, stdin)) in HOSTS.iter().zip(&mut members) {
        (0..EACH).try_for_each(|line| writeln!(stdin, "{host} {line}"))?;
    }
    members
        .iter_mut()
        .map(|(member, _)| Ok(member.finish()?.lines().map(Into::into).collect()))
        .collect()
}
