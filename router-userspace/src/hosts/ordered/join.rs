//! `weir ordered join`.

use std::cell::Cell;
use std::io::IsTerminal;
use std::net::IpAddr;
use std::path::PathBuf;
use std::pin::pin;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use clap::Args;
use router_hosts::file::Failure;
use router_hosts::ordered::{
    Delivery, Group, MAX_MESSAGE, Member, MemberOptions, Sender, Status, Trouble,
};
use router_protocols::frame::DEFAULT_TTL;
use serde_json::json;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader, BufWriter};
use tokio::sync::watch;
use tracing::{info, warn};

use super::errors::{detail, find};
use crate::config::{group, values};
use crate::hosts::ending::cut_short;
use crate::terminal;

/// The `version` field in each line that `--json` prints.
const JSON_VERSION: u32 = 1;
/// How many bytes of stdin are read, and of stdout written, at a time.
const BLOCK: usize = 256 << 10;

#[derive(Args)]
pub struct Join {
    /// The group file
    file: PathBuf,
    /// The nearest server, in whose domain to send [default: the first]
    #[arg(long, value_name = "NAME")]
    server: Option<String>,
    /// End after stdin has, once all its lines have come back [default: at Ctrl-C]
    #[arg(long)]
    quit: bool,
    /// End after printing so many lines
    #[arg(long, value_name = "N")]
    count: Option<u64>,
    /// Fail after this long
    #[arg(long, value_name = "TIME", value_parser = values::duration)]
    timeout: Option<Duration>,
    /// Print each line as JSON, with its sender and its place in the order
    #[arg(long)]
    json: bool,
    /// The address of the interface to use [default: the one that leads to the server]
    #[arg(long, value_name = "ADDRESS")]
    interface: Option<IpAddr>,
    /// One more than the routers that packets may cross
    #[arg(long, default_value_t = DEFAULT_TTL)]
    ttl: u8,
}

/// How many lines of stdin a member has sent, and how many of them it has since delivered.
#[derive(Default)]
struct OwnLines {
    sent: Cell<u64>,
    returned: Cell<u64>,
}

impl Join {
    pub async fn run(self) -> Result<()> {
        let group = group::load(&self.file)?;
        self.server.iter().try_for_each(|name| find(&group, name).map(drop))?;
        let mut options = MemberOptions::default();
        (options.server, options.interface, options.ttl) =
            (self.server.clone(), self.interface, self.ttl);
        let mut member = Member::join(group.clone(), &options)?;
        let (status, lines) = (member.status(), OwnLines::default());
        let result = tokio::select! {
            result = self.exchange(&group, &mut member, &lines) => result,
            result = narrate(&group, status) => result,
            (error, failure) = cut_short(self.timeout) => match lines.sent.get() - lines.returned.get() {
                0 if failure == Failure::Interrupted => Ok(()),
                0 => Err(error),
                open => Err(anyhow!("{error}; the last {open} lines read may not have been sent")),
            },
        };
        member.leave().await;
        result
    }

    /// Sends the lines of stdin, and prints the group's messages, until the options say to stop.
    async fn exchange(
        &self,
        group: &Group,
        member: &mut Member,
        OwnLines { sent, returned }: &OwnLines,
    ) -> Result<()> {
        let (mut reading, mut input) = (pin!(send_lines(member.sender(), sent)), None);
        let (mut stdout, mut printed) = (BufWriter::with_capacity(BLOCK, tokio::io::stdout()), 0);
        let is_terminal = std::io::stdout().is_terminal();
        let result = loop {
            // After bad input, the command still waits for the lines before it to come back.
            let is_over = |input: &mut Result<()>| {
                (self.quit || input.is_err()) && sent.get() == returned.get()
            };
            if let Some(result) =
                input.take_if(is_over).or((self.count == Some(printed)).then_some(Ok(())))
            {
                break result;
            }
            let delivery = tokio::select! {
                delivery = member.recv() => delivery,
                result = &mut reading, if input.is_none() => {
                    input = Some(result);
                    continue;
                }
            };
            let Ok(delivery) = &delivery else { break delivery.map(drop).map_err(Into::into) };
            returned.set(returned.get() + u64::from(delivery.sender == member.id()));
            stdout
                .write_all(&self.line(group, delivery, is_terminal))
                .await
                .map_err(terminal::mark_reader_gone)?;
            printed += 1;
            if member.is_empty() {
                stdout.flush().await.map_err(terminal::mark_reader_gone)?;
            }
        };
        stdout.flush().await.map_err(terminal::mark_reader_gone)?;
        result
    }

    fn line(&self, group: &Group, delivery: &Delivery, is_terminal: bool) -> Vec<u8> {
        let text = || String::from_utf8_lossy(&delivery.bytes);
        let mut line = if self.json {
            let mut line = json!({
                "version": JSON_VERSION, "round": delivery.round.0, "domain": group.sequencer(delivery.domain).domain,
                "number": delivery.number, "sender": format!("{:016x}", delivery.sender), "text": text(),
            });
            if str::from_utf8(&delivery.bytes).is_err() {
                line["base64"] = BASE64_STANDARD.encode(&delivery.bytes).into();
            }
            line.to_string().into_bytes()
        } else if is_terminal {
            terminal::harmless(&text()).into_bytes()
        } else {
            let mut line = Vec::with_capacity(delivery.bytes.len() + 1);
            line.extend_from_slice(&delivery.bytes);
            line
        };
        // A program that uses the library may send line ends, and a message has to stay one line.
        if line.contains(&b'\n') {
            line = line.split(|&byte| byte == b'\n').collect::<Vec<_>>().join(&b"\\n"[..]);
        }
        line.push(b'\n');
        line
    }
}

async fn send_lines(sender: Sender, sent: &Cell<u64>) -> Result<()> {
    let mut stdin = BufReader::with_capacity(BLOCK, tokio::io::stdin());
    loop {
        let (mut line, mut limited) = (Vec::new(), (&mut stdin).take(MAX_MESSAGE as u64 + 1));
        if limited.read_until(b'\n', &mut line).await.context("cannot read stdin")? == 0 {
            return Ok(());
        }
        line.pop_if(|last| *last == b'\n');
        ensure!(
            line.len() <= MAX_MESSAGE,
            "line {} has more than {MAX_MESSAGE} bytes, so it and the rest were not sent; split it, as `fold -b` does",
            sent.get() + 1
        );
        sent.set(sent.get() + 1);
        if let Err(error) = sender.send(line).await {
            let number = sent.replace(sent.get() - 1);
            return Err(anyhow!(error).context(format!("line {number} and the rest were not sent")));
        }
    }
}

/// Logs each change of a member's status, and never returns.
async fn narrate(group: &Group, mut changes: watch::Receiver<Status>) -> Result<()> {
    let mut last = *changes.borrow();
    while changes.changed().await.is_ok() {
        let status = *changes.borrow();
        let server = &group.sites()[status.server].name;
        match status.joined {
            Some(round) if last.joined.is_none() => {
                info!("joined through {server}, after round {}", round.0);
            }
            Some(_) if status.server != last.server && status.trouble.is_none() => {
                info!("moving to {server}");
            }
            _ => {}
        }
        match status.trouble {
            trouble if trouble == last.trouble => {}
            None if last.trouble == Some(Trouble::OldRelease) => info!("the long line goes on"),
            None => info!("the servers are heard again"),
            Some(Trouble::NoServer(Some(why))) => {
                warn!(
                    "no server answers, and packets on the group {why}{}",
                    detail(status.parse_error)
                );
            }
            Some(Trouble::Silent(domain)) => warn!(
                "waiting for the sequence server {}; start it, or see that multicast gets from there to here",
                group.sequencer(domain).name
            ),
            Some(Trouble::OldRelease) => {
                warn!("a long line waits, since a node of weir 0.1.0 has joined; upgrade that");
            }
            Some(_) => {
                warn!("no server answers; start `weir ordered serve` with the same group file");
            }
        }
        last = status;
    }
    std::future::pending().await
}
