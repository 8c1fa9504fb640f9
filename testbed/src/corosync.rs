//! A corosync cluster on the nodes of a bench, with its default settings.

use std::fs;
use std::process::Command;

use anyhow::Result;

use crate::peers::peer;
use crate::{Bench, Process, output, unpacked};

/// Runs the daemon with directories of its own in place of the machine's. corosync loads the plugins
/// of its transport by their names, so the unpacked library directories are all on the path.
const DAEMON: &str = r#"
    mount -t tmpfs none /run && mount -t tmpfs none /var/lib && mkdir /var/lib/corosync &&
    LD_LIBRARY_PATH=$(find "$0" -name '*.so*' -printf '%h:') exec "$0/usr/sbin/corosync" -f -c "$1"
"#;

/// The running daemons, which end when this is dropped.
pub struct Cluster<'a> {
    bench: &'a Bench,
    daemons: Vec<Process>,
}

impl<'a> Cluster<'a> {
    /// Starts a daemon on each of `nodes`, which are given with their addresses.
    pub fn start(bench: &'a Bench, nodes: &[(&str, &str)]) -> Result<Self> {
        let entry = |(id, (name, address)): (u32, &(&str, &str))| {
            format!("node {{\n name: {name}\n nodeid: {id}\n ring0_addr: {address}\n}}\n")
        };
        let (list, config): (String, _) =
            ((1..).zip(nodes).map(entry).collect(), bench.file("corosync.conf"));
        let head = "totem {\n version: 2\n cluster_name: bench\n}\nlogging {\n to_syslog: no\n to_stderr: yes\n}";
        fs::write(&config, format!("{head}\nnodelist {{\n{list}}}\n"))?;
        output(
            Command::new("cc")
                .arg("-O2")
                .arg(peer("cpg.c"))
                .arg("-lcpg")
                .arg("-o")
                .arg(bench.file("cpg")),
        )?;
        let start = |(node, _): &(&str, &str)| {
            let mut command = bench.command(node, "unshare");
            Process::start(
                command
                    .args(["--mount", "sh", "-c", DAEMON])
                    .arg(unpacked("corosync")?)
                    .arg(&config),
            )
        };
        let mut daemons = nodes.iter().map(start).collect::<Result<Vec<_>>>()?;
        let ids: String = (1..=nodes.len()).map(|id| format!(" {id}")).collect();
        daemons
            .iter_mut()
            .try_for_each(|it| it.wait_for_log(&format!("Sync members[{}]:{ids}", nodes.len())))?;
        Ok(Self { bench, daemons })
    }

    /// A command that sends the lines of its stdin from `node`, and prints everybody's. It logs
    /// "joined" once every node runs one.
    pub fn member(&self, node: &str) -> Command {
        let mut command = self.bench.command(node, self.bench.file("cpg"));
        command.arg(self.daemons.len().to_string());
        command
    }
}

impl Drop for Cluster<'_> {
    fn drop(&mut self) {
        // A daemon that is killed leaves its shared memory behind.
        for daemon in &mut self.daemons {
            let _ = daemon.stop(rustix::process::Signal::TERM);
        }
    }
}
