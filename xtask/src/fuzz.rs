//! `cargo xtask fuzz`: cargo-fuzz on each wire parser, and the state machines behind it.
//!
//! The crate of fuzz targets is generated, because `cargo install --git` needs `weir` to be the
//! only binary in the repository.

use std::fmt::Write;

use anyhow::{Result, ensure};
use clap::Args;
use router_sim::hostile::TARGETS;
use xshell::{Shell, cmd};

use crate::{setup, target, workspace};

#[derive(Args)]
pub struct Fuzz {
    /// The fuzz targets to run; all if none is named
    #[arg(value_parser = TARGETS.map(|target| target.name))]
    names: Vec<String>,
    /// How long each target runs
    #[arg(long, default_value_t = 180, value_parser = clap::value_parser!(u32).range(1..))]
    seconds: u32,
}

impl Fuzz {
    pub fn run(&self, shell: &Shell) -> Result<()> {
        let (fuzzer, directory) = (setup::fuzzer(shell)?, target().join("fuzz"));
        let mut manifest = format!(
            "package = {{ name = 'fuzz', edition = '2024', metadata.cargo-fuzz = true }}\n\
             dependencies = {{ libfuzzer-sys = '0.4', router-sim.path = {:?} }}\n[workspace]\n",
            workspace().join("router-sim")
        );
        for target in TARGETS {
            let name = target.name;
            writeln!(manifest, "[[bin]]\nname = '{name}'\npath = '{name}.rs'")?;
            let program = format!(
                "#![no_main]\nlibfuzzer_sys::fuzz_target!(|it: &[u8]| router_sim::hostile::feed({name:?}, it));\n"
            );
            shell.write_file(directory.join(name).with_extension("rs"), program)?;
            shell.write_file(directory.join(format!("corpus/{name}/sound")), target.input(None))?;
        }
        shell.write_file(directory.join("Cargo.toml"), manifest)?;
        shell.copy_file("Cargo.lock", &directory)?;
        let limit = format!("-max_total_time={}", self.seconds);
        let is_chosen =
            |name: &&str| self.names.is_empty() || self.names.iter().any(|it| it == name);
        let has_finding = |name: &&str| {
            // The code under test is safe Rust, so a sanitizer would only slow it down.
            cmd!(
                shell,
                "{fuzzer} run --fuzz-dir {directory} --sanitizer none --codegen-units 16 {name}"
            )
            .args(["--", &limit, "-timeout=10", "-rss_limit_mb=512", "-verbosity=0"])
            .arg("-print_final_stats=1")
            .env("RUSTC_BOOTSTRAP", "1")
            .run()
            .is_err()
        };
        let names = TARGETS.map(|target| target.name).into_iter();
        let failed: Vec<_> = names.filter(is_chosen).filter(has_finding).collect();
        let artifacts = directory.join("artifacts");
        ensure!(failed.is_empty(), "{failed:?} failed; the inputs are in {}", artifacts.display());
        Ok(())
    }
}
