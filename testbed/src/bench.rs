//! A set of network namespaces, built by netns-scripts.

use std::ffi::OsStr;
use std::fs::File;
use std::net::{Ipv4Addr, SocketAddrV4, UdpSocket};
use std::os::fd::{AsFd, AsRawFd};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::{AtomicU32, Ordering};

use anyhow::{Result, anyhow, ensure};
use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};
use socket2::{Domain, Socket, Type};
use tempfile::TempDir;

use crate::output;

/// A small network for one test, with a directory for its files. Each node of the network is a
/// network namespace.
pub struct Bench {
    name: String,
    directory: TempDir,
}

impl Bench {
    /// A bench without nodes.
    pub fn new() -> Result<Self> {
        static COUNT: AtomicU32 = AtomicU32::new(0);
        ensure!(rustix::process::geteuid().is_root(), "network namespaces need root");
        let name = format!("weir{}_{}", std::process::id(), COUNT.fetch_add(1, Ordering::Relaxed));
        Ok(Self { name, directory: TempDir::with_prefix("weir-")? })
    }

    /// A bench built by these `bench.sh` commands, one to a line.
    pub fn with(commands: &str) -> Result<Self> {
        let bench = Self::new()?;
        let mut lines = commands.lines().filter(|line| !line.trim().is_empty());
        lines.try_for_each(|line| bench.script("bench.sh", line))?;
        Ok(bench)
    }

    /// A bench of two hosts on one link: `source` with 10.0.0.2, and `leaf` with 10.0.0.3.
    pub fn pair() -> Result<Self> {
        Self::with("link source:eth0=10.0.0.2/24 leaf:eth0=10.0.0.3/24")
    }

    /// Runs one of the netns-scripts on this bench.
    pub fn script(&self, script: &str, arguments: &str) -> Result<()> {
        output(self.script_command(script).args(arguments.split_whitespace())).map(drop)
    }

    fn script_command(&self, script: &str) -> Command {
        let scripts = Path::new(env!("CARGO_MANIFEST_DIR")).join("../netns-scripts");
        let mut command = Command::new(scripts.join(script));
        command.arg(&self.name);
        command
    }

    /// A path for a file of this bench.
    pub fn file(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    /// What `ip` calls the namespace of `node`.
    pub fn name_of(&self, node: &str) -> String {
        format!("{}-{node}", self.name)
    }

    /// The path of the namespace of `node`.
    pub fn namespace(&self, node: &str) -> String {
        format!("/run/netns/{}", self.name_of(node))
    }

    /// A command that runs `program` on `node`.
    pub fn command(&self, node: &str, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new("nsenter");
        command.arg(format!("--net={}", self.namespace(node))).arg(program);
        command
    }

    /// A command that runs `program` on `node` with these words as its arguments. The command runs
    /// in the bench's directory, so the words can name the bench's files.
    pub fn command_line(&self, node: &str, program: &Path, words: &str) -> Command {
        let mut command = self.command(node, program);
        command.args(words.split_whitespace()).current_dir(&self.directory);
        command
    }

    /// Runs a command line on `node`, split at white space, and returns what the command printed.
    pub fn run(&self, node: &str, line: &str) -> Result<String> {
        output(self.command(node, "--").args(line.split_whitespace()))
    }

    /// Adds an nftables rule for what `node` receives ("input") or bridges ("forward").
    pub fn filter(&self, node: &str, hook: &str, rule: &str) -> Result<()> {
        let family = if hook == "forward" { "bridge" } else { "inet" };
        let chain = format!("chain {hook} {{ type filter hook {hook} priority 0; {rule}; }}");
        output(self.command(node, "nft").arg(format!("table {family} bench {{ {chain}; }}")))
            .map(drop)
    }

    /// Calls `work` inside the namespace of `node`. Sockets that `work` makes stay in that
    /// namespace.
    pub fn enter<T: Send>(&self, node: &str, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        let namespace = File::open(self.namespace(node))?;
        let inside = || {
            move_into_link_name_space(namespace.as_fd(), Some(LinkNameSpaceType::Network))?;
            work()
        };
        std::thread::scope(|scope| scope.spawn(inside).join())
            .map_err(|_| anyhow!("panic on {node}"))?
    }

    /// A socket on `node` that sends to groups with this TTL, and not to itself.
    pub fn sender(&self, node: &str, ttl: u32) -> Result<UdpSocket> {
        let socket = self.enter(node, || Ok(UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0))?))?;
        socket.set_multicast_ttl_v4(ttl)?;
        socket.set_multicast_loop_v4(false)?;
        Ok(socket)
    }

    /// A socket on `node` that has joined `group`, for one source or for all, and does not block.
    pub fn member(
        &self,
        node: &str,
        group: SocketAddrV4,
        source: Option<Ipv4Addr>,
    ) -> Result<UdpSocket> {
        self.enter(node, || {
            let socket = Socket::new(Domain::IPV4, Type::DGRAM.nonblocking(), None)?;
            socket.set_reuse_address(true)?;
            socket.set_recv_buffer_size(1 << 20)?;
            socket.bind(&group.into())?;
            match source {
                Some(source) => socket.join_ssm_v4(&source, group.ip(), &Ipv4Addr::UNSPECIFIED)?,
                None => socket.join_multicast_v4(group.ip(), &Ipv4Addr::UNSPECIFIED)?,
            }
            Ok(socket.into())
        })
    }

    /// A socket that reads every IPv4 frame arriving on `node`, and does not block.
    pub fn capture(&self, node: &str) -> Result<Socket> {
        let ipv4 = i32::from(0x0800_u16.to_be()).into();
        self.enter(node, || Ok(Socket::new(Domain::PACKET, Type::RAW.nonblocking(), Some(ipv4))?))
    }

    /// A socket that reads every frame arriving on a device of `node`, and sends frames by it.
    pub fn tap(&self, node: &str, device: &str) -> Result<Socket> {
        const ALL_PROTOCOLS: u16 = 3;
        self.enter(node, || {
            let protocol = i32::from(ALL_PROTOCOLS.to_be()).into();
            let socket = Socket::new(Domain::PACKET, Type::RAW, Some(protocol))?;
            let mut devices = nix::ifaddrs::getifaddrs()?.filter(|it| it.interface_name == device);
            let address = devices.find_map(|it| it.address?.as_link_addr().copied());
            nix::sys::socket::bind(
                socket.as_raw_fd(),
                &address.ok_or_else(|| anyhow!("no {device}"))?,
            )?;
            nix::sys::socket::setsockopt(
                &socket,
                nix::sys::socket::sockopt::RcvBufForce,
                &(32 << 20),
            )?;
            Ok(socket)
        })
    }

    /// A counter of a device on `node`, such as `rx` `bytes`.
    pub fn device_counter(
        &self,
        node: &str,
        device: &str,
        side: &str,
        counter: &str,
    ) -> Result<u64> {
        let links: serde_json::Value =
            serde_json::from_str(&self.run(node, &format!("ip -j -s link show {device}"))?)?;
        links[0]["stats64"][side][counter]
            .as_u64()
            .ok_or_else(|| anyhow!("no counter {side} {counter}"))
    }
}

impl Drop for Bench {
    fn drop(&mut self) {
        if !self
            .script_command("bench.sh")
            .arg("down")
            .status()
            .is_ok_and(|status| status.success())
        {
            eprintln!("remove what is left with: netns-scripts/bench.sh {} down", self.name);
        }
    }
}
