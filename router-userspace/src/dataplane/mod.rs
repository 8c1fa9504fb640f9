//! The kernel side: loading the programs, attaching them, and reaching their maps.

mod attach;
mod lineup;
mod maps;
pub mod migration;
mod pins;
mod plain;
mod prefixes;
mod record;
mod replication;
mod shared;
mod snapshot;
mod syscall;
mod table;

use std::path::Path;

use anyhow::{Context, Result, bail};
use aya::programs::{Program, ProgramFd, RawTracePoint, SchedClassifier, Xdp};
use aya::{Ebpf, EbpfLoader, VerifierLogLevel};
use rustix::thread::CapabilitySet;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

pub use self::attach::Hooks;
use self::lineup::{LOCAL_GROUPS, Lineup, XDP_EGRESS};
pub use self::maps::Maps;
pub use self::pins::Pins;
pub use self::prefixes::Prefixes;
pub use self::record::{AttachRecord, Touched};
pub use self::shared::Shared;
pub use self::snapshot::Snapshot;
pub use self::table::HashTable;
use crate::config::Forwarding;

static OBJECT: &[u8] = aya::include_bytes_aligned!(env!("EMBEDDED_OBJECT"));

/// The eBPF object. Each program goes to the verifier when it is first needed.
pub struct Programs(Ebpf);

impl Programs {
    /// Makes the maps, or opens those that are pinned in `pins` already.
    pub fn load(pins: Option<&Path>) -> Result<(Self, Maps)> {
        Self::load_with(EbpfLoader::new(), pins)
    }

    /// Like [`Self::load`], with a `loader` that may have set further globals of the programs.
    fn load_with(loader: EbpfLoader<'_>, pins: Option<&Path>) -> Result<(Self, Maps)> {
        // With a level of zero, the verifier removes the logging code.
        let log_level: u8 = if tracing::enabled!(tracing::Level::DEBUG) { u8::MAX } else { 0 };
        let names: Vec<_> = Maps::names().collect();
        let mut loader = loader;
        loader.btf(None).verifier_log_level(VerifierLogLevel::STATS).override_global(
            aya_log::LEVEL,
            &log_level,
            true,
        );
        if let Some(pins) = pins {
            std::fs::create_dir_all(pins).context("cannot pin the BPF maps")?;
            for name in &names {
                loader.map_pin_path(name, pins.join(name));
            }
        }
        let mut ebpf = loader.load(OBJECT).context("cannot create the BPF maps")?;
        let maps = Maps::take(&mut ebpf)?;
        Ok((Self(ebpf), maps))
    }

    /// Has the verifier check the programs of the mode `forwarding` side by side, since each takes it about
    /// half a second. One that it refuses is reported when it is needed.
    pub fn prepare(&mut self, forwarding: Forwarding) {
        let lineup = self.lineup(forwarding);
        let programs =
            self.0.programs_mut().filter(|(name, it)| lineup.needs(name) && it.fd().is_err());
        std::thread::scope(|scope| {
            for (_, program) in programs {
                // Without a thread, the program is loaded when it is needed.
                let _ = std::thread::Builder::new().spawn_scoped(scope, move || match program {
                    Program::Xdp(program) => program.load(),
                    Program::SchedClassifier(program) => program.load(),
                    _ => Ok(()),
                });
            }
        });
    }

    /// Loads the program that forwards the groups which the router itself has joined, unless it is loaded.
    /// Returns whether it is new.
    pub fn serve_local_groups(&mut self) -> Result<bool> {
        let is_new = !self.has_local_groups();
        self.tc(LOCAL_GROUPS).map(|_| is_new)
    }

    fn has_local_groups(&self) -> bool {
        self.0.program(LOCAL_GROUPS).is_some_and(|it| it.fd().is_ok())
    }

    fn lineup(&self, forwarding: Forwarding) -> Lineup {
        Lineup::of(forwarding, self.has_local_groups())
    }

    /// The program for the entries of devmaps.
    pub fn xdp_egress(&mut self) -> Result<&ProgramFd> {
        Ok(self.xdp(XDP_EGRESS)?.fd()?)
    }

    pub fn xdp(&mut self, name: &str) -> Result<&mut Xdp> {
        let program: &mut Xdp = self.0.program_mut(name).context("missing program")?.try_into()?;
        if program.fd().is_err() {
            program.load().with_context(|| refused(name))?;
        }
        Ok(program)
    }

    pub fn tc(&mut self, name: &str) -> Result<&mut SchedClassifier> {
        let program: &mut SchedClassifier =
            self.0.program_mut(name).context("missing program")?.try_into()?;
        if program.fd().is_err() {
            program.load().with_context(|| refused(name))?;
        }
        Ok(program)
    }

    /// Counts the XDP frames that drivers refuse from now on, for as long as this process runs.
    pub fn watch_drivers(&mut self) -> Result<()> {
        let program: &mut RawTracePoint =
            self.0.program_mut("weir_xdp_sent").context("missing program")?.try_into()?;
        if program.fd().is_err() {
            program.load()?;
            program.attach("xdp_devmap_xmit")?;
        }
        Ok(())
    }

    /// Passes what the programs log on to our own log, for as long as the runtime lasts.
    pub fn forward_log(&mut self) -> Result<()> {
        let logger = aya_log::EbpfLogger::init(&mut self.0)?;
        // SAFETY: the logger owns its descriptor, and is never replaced.
        let logger = unsafe { AsyncFd::register_with_interest(logger, Interest::READABLE) };
        let mut logger = logger.map_err(std::io::Error::from)?;
        tokio::spawn(async move {
            while let Ok(mut ready) = logger.readable_mut().await {
                ready.get_inner_mut().flush();
                ready.clear_ready();
            }
        });
        Ok(())
    }
}

fn refused(program: &str) -> String {
    format!("the kernel refused the program {program}; weir needs Linux 6.1 or later")
}

/// Fails unless this process may load programs and attach them.
pub fn require_privileges() -> Result<()> {
    let (mut held, loading) = (
        rustix::thread::capabilities(None)?.effective,
        CapabilitySet::BPF | CapabilitySet::PERFMON,
    );
    if held.contains(CapabilitySet::SYS_ADMIN) {
        held |= loading;
    }
    let missing: Vec<_> = (loading | CapabilitySet::NET_ADMIN | CapabilitySet::NET_RAW)
        .difference(held)
        .iter_names()
        .map(|(name, _)| format!("CAP_{name}"))
        .collect();
    if !missing.is_empty() {
        bail!(
            "this needs privileges that the process lacks ({}); run it as root, with sudo",
            missing.join(", ")
        );
    }
    Ok(())
}

#[cfg(test)]
mod fixtures;
