//! `cargo xtask compat`: checks that what works with the released weir works with the present one.

mod configs;
mod flags;
mod libraries;
mod peers;
mod release;
mod reports;
mod state;
mod store;
mod upgrade;

use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::Args;
use xshell::Shell;

use self::release::{Release, Versions};
use crate::{root, target};

#[derive(Args)]
pub struct Compat {
    /// Run only the checks whose names contain this, such as "peers" or "router-common"
    #[arg(default_value = "", hide_default_value = true)]
    filter: String,
    /// Take this binary for the released one, instead of building that
    #[arg(long, value_name = "FILE")]
    released: Option<PathBuf>,
    /// Check nothing, but have the released binary write the stored files in this directory anew
    #[arg(long, value_name = "DIR", conflicts_with = "filter")]
    store: Option<PathBuf>,
}

/// A check that runs the two binaries. It returns a few words on what it has covered.
type Check = fn(&Versions) -> Result<String>;

const CHECKS: [(&str, Check); 18] = [
    ("flags", flags::check),
    ("configs", configs::check),
    ("json", reports::check),
    ("control, released client", reports::with_released_client),
    ("control, released router", reports::with_released_router),
    ("upgrade", upgrade::check),
    ("peers, pipe from released", |it| peers::pipe(it.released_first())),
    ("peers, pipe from present", |it| peers::pipe(it.present_first())),
    ("peers, file from released", |it| peers::file(it.released_first())),
    ("peers, file from present", |it| peers::file(it.present_first())),
    ("peers, layers from released", |it| peers::layers(it.released_first())),
    ("peers, layers from present", |it| peers::layers(it.present_first())),
    ("peers, video from released", |it| peers::video(it.released_first())),
    ("peers, video from present", |it| peers::video(it.present_first())),
    ("peers, ordered by released", |it| peers::ordered(it.released_first())),
    ("peers, ordered by present", |it| peers::ordered(it.present_first())),
    ("state, partial download", state::download),
    ("state, sequencer", state::sequencer),
];

/// Counts the checks, and prints a line for each.
#[derive(Default)]
struct Tally {
    passed: usize,
    failed: usize,
}

impl Tally {
    fn add(&mut self, name: &str, result: Result<String>) {
        match result {
            Ok(covered) => {
                self.passed += 1;
                println!("ok      {name}: {covered}");
            }
            Err(error) => {
                self.failed += 1;
                println!("FAILED  {name}: {error:#}");
            }
        }
    }
}

impl Compat {
    pub fn run(&self, shell: &Shell) -> Result<()> {
        let is_chosen = |name: &str| self.store.is_none() && name.contains(&self.filter);
        let library_check = |package: &str| format!("library {package}");
        let packages = libraries::PACKAGES.into_iter().filter(|it| is_chosen(&library_check(it)));
        let checks: Vec<_> = CHECKS.into_iter().filter(|(name, _)| is_chosen(name)).collect();
        let needs_binaries = !checks.is_empty() || self.store.is_some();
        ensure!(
            needs_binaries || packages.clone().next().is_some(),
            "no check has {:?} in its name; without a filter, all checks run and show their names",
            self.filter
        );
        let mut tally = Tally::default();
        // Whatever runs cargo comes first, because the rest may run as root in another process.
        if !root::is_prepared() {
            let release = Release::within(&target().join("tmp"));
            release.export(shell)?;
            if needs_binaries && self.released.is_none() {
                release.build(shell)?;
            }
            for package in packages {
                tally.add(&library_check(package), libraries::check(shell, &release, package));
            }
        }
        if needs_binaries && let Some(prepared) = root::prepare(shell, "debug")? {
            let released = self.released.as_ref().map(std::path::absolute).transpose()?;
            let versions = Versions::new(prepared, released);
            if let Some(directory) = &self.store {
                return store::write(&versions.released, &std::path::absolute(directory)?);
            }
            for (name, check) in checks {
                tally.add(name, check(&versions));
                // A wait fails at once after Ctrl-C.
                testbed::wait_until("the next check", || Ok(true))?;
            }
        }
        let Tally { passed, failed } = tally;
        ensure!(failed == 0, "{failed} of {} checks have failed", passed + failed);
        Ok(())
    }
}
