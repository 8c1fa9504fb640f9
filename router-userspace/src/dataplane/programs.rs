//! Loading the programs, each when it is first needed.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use aya::maps::Map;
use aya::programs::raw_trace_point::RawTracePointLink;
use aya::programs::{Program, ProgramFd, RawTracePoint, SchedClassifier, Xdp};
use aya::{Ebpf, EbpfLoader, VerifierLogLevel};
use aya_obj::programs::XdpAttachType;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use super::lineup::{LOCAL_GROUPS, Lineup, XDP_EGRESS};
use super::{Maps, sizing};
use crate::config::{Forwarding, Tables};

static OBJECT: &[u8] = aya::include_bytes_aligned!(env!("EMBEDDED_OBJECT"));

/// The programs of the eBPF object.
pub struct Programs {
    /// The instructions of all programs, unless they have been [shed](Self::shed).
    pub(super) object: Option<Ebpf>,
    /// The programs that had been loaded when their instructions were shed.
    loaded: BTreeMap<String, Program>,
    /// The maps that only the programs use. They stay open, so that tools show them as this process's.
    private_maps: Vec<Map>,
    /// Keeps the program attached that counts the frames which drivers refuse.
    driver_watch: Option<RawTracePointLink>,
    pins: Option<PathBuf>,
    tables: Tables,
}

impl Programs {
    /// Makes the maps with the sizes in `tables`, or opens those that are pinned in `pins` already.
    pub fn load(pins: Option<&Path>, tables: &Tables) -> Result<(Self, Maps)> {
        Self::load_with(EbpfLoader::new(), pins, tables)
    }

    /// Like [`Self::load`], with a `loader` that may have set further globals of the programs.
    pub(super) fn load_with(
        loader: EbpfLoader<'_>,
        pins: Option<&Path>,
        tables: &Tables,
    ) -> Result<(Self, Maps)> {
        let mut object = open(loader, pins, tables)?;
        let maps = Maps::take(&mut object)?;
        let programs = Self {
            object: Some(object),
            loaded: BTreeMap::new(),
            private_maps: Vec::new(),
            driver_watch: None,
            pins: pins.map(Into::into),
            tables: *tables,
        };
        Ok((programs, maps))
    }

    /// Frees the instructions, which take megabytes. They are read anew if a further program is needed.
    pub fn shed(&mut self) -> Result<()> {
        let Some((object, pins)) = self.object.as_mut().zip(self.pins.as_ref()) else {
            return Ok(());
        };
        for (name, program) in object.programs_mut().filter(|(_, it)| it.fd().is_ok()) {
            self.loaded
                .extend(reopen(name, program, &pins.join(name))?.map(|it| (name.into(), it)));
        }
        if self.private_maps.is_empty() {
            let names: Vec<String> = object.maps().map(|(name, _)| name.into()).collect();
            self.private_maps = names.iter().filter_map(|name| object.take_map(name)).collect();
        }
        self.object = None;
        Ok(())
    }

    fn object(&mut self) -> Result<&mut Ebpf> {
        let object = self
            .object
            .take()
            .map_or_else(|| open(EbpfLoader::new(), self.pins.as_deref(), &self.tables), Ok)?;
        Ok(self.object.insert(object))
    }

    fn program(&mut self, name: &str) -> Result<&mut Program> {
        let program = if self.loaded.contains_key(name) {
            self.loaded.get_mut(name)
        } else {
            self.object()?.program_mut(name)
        };
        program.context("missing program")
    }

    fn is_loaded(&self, name: &str) -> bool {
        let program = self.loaded.get(name).or_else(|| self.object.as_ref()?.program(name));
        program.is_some_and(|it| it.fd().is_ok())
    }

    /// Has the verifier check the programs of the mode `forwarding` side by side, since each takes it about
    /// half a second. One that it refuses is reported when it is needed.
    pub fn prepare(&mut self, forwarding: Forwarding) -> Result<()> {
        let lacking: Vec<_> =
            self.lineup(forwarding).programs().filter(|it| !self.is_loaded(it)).collect();
        if lacking.is_empty() {
            return Ok(());
        }
        let programs = self.object()?.programs_mut().filter(|(name, _)| lacking.contains(name));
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
        Ok(())
    }

    /// Loads the program that forwards the groups which the router itself has joined, unless it is loaded.
    /// Returns whether it is new.
    pub fn serve_local_groups(&mut self) -> Result<bool> {
        let is_new = !self.is_loaded(LOCAL_GROUPS);
        self.tc(LOCAL_GROUPS).map(|_| is_new)
    }

    pub(super) fn lineup(&self, forwarding: Forwarding) -> Lineup {
        Lineup::of(forwarding, self.is_loaded(LOCAL_GROUPS))
    }

    /// The program for the entries of devmaps.
    pub fn xdp_egress(&mut self) -> Result<&ProgramFd> {
        Ok(self.xdp(XDP_EGRESS)?.fd()?)
    }

    pub fn xdp(&mut self, name: &str) -> Result<&mut Xdp> {
        let program: &mut Xdp = self.program(name)?.try_into()?;
        if program.fd().is_err() {
            program.load().with_context(|| refused(name))?;
        }
        Ok(program)
    }

    pub fn tc(&mut self, name: &str) -> Result<&mut SchedClassifier> {
        let program: &mut SchedClassifier = self.program(name)?.try_into()?;
        if program.fd().is_err() {
            program.load().with_context(|| refused(name))?;
        }
        Ok(program)
    }

    /// Counts the XDP frames that drivers refuse from now on, for as long as this process runs.
    pub fn watch_drivers(&mut self) -> Result<()> {
        if self.driver_watch.is_none() {
            let program: &mut RawTracePoint = self.program("weir_xdp_sent")?.try_into()?;
            if program.fd().is_err() {
                program.load()?;
            }
            let link = program.attach("xdp_devmap_xmit")?;
            self.driver_watch = Some(program.take_link(link)?);
        }
        Ok(())
    }

    /// Passes what the programs log on to our own log, for as long as the runtime lasts.
    pub fn forward_log(&mut self) -> Result<()> {
        if !is_logging() {
            return Ok(());
        }
        let logger = aya_log::EbpfLogger::init(self.object()?)?;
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

/// Reads the object, and makes or opens its maps.
fn open(loader: EbpfLoader<'_>, pins: Option<&Path>, tables: &Tables) -> Result<Ebpf> {
    // With a level of zero, the verifier removes the logging code.
    let log_level: u8 = if is_logging() { u8::MAX } else { 0 };
    let (names, flows): (Vec<_>, _) = (Maps::names().collect(), tables.flow_cache());
    let mut loader = loader;
    sizing::apply(&mut loader, tables);
    loader.btf(None).verifier_log_level(VerifierLogLevel::STATS);
    loader.override_global(aya_log::LEVEL, &log_level, true);
    loader.override_global("FLOW_CACHE_SIZE", &flows, true);
    loader.override_global("REPAIRS_SIZE", &tables.repairs, true);
    if let Some(pins) = pins {
        fs::create_dir_all(pins).context("cannot pin the BPF maps")?;
        for name in &names {
            loader.map_pin_path(name, pins.join(name));
        }
    }
    loader.load(OBJECT).context("cannot create the BPF maps")
}

/// A handle for a loaded program of XDP or TC, without its instructions. Opening it by its ID would take
/// `CAP_SYS_ADMIN`, so it is pinned at `path` for a moment.
fn reopen(name: &str, program: &mut Program, path: &Path) -> Result<Option<Program>> {
    // An earlier run may have been killed in that moment.
    let _ = fs::remove_file(path);
    program.pin(path)?;
    let place = if name == XDP_EGRESS { XdpAttachType::DevMap } else { XdpAttachType::Interface };
    let handle = match program {
        Program::Xdp(_) => Some(Xdp::from_pin(path, place).map(Program::Xdp)),
        Program::SchedClassifier(_) => {
            Some(SchedClassifier::from_pin(path).map(Program::SchedClassifier))
        }
        _ => None,
    };
    fs::remove_file(path)?;
    Ok(handle.transpose()?)
}

/// Whether the programs log what they drop.
fn is_logging() -> bool {
    tracing::enabled!(tracing::Level::DEBUG)
}

fn refused(program: &str) -> String {
    format!("the kernel refused the program {program}; weir needs Linux 6.1 or later")
}
