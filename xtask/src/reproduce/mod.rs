//! `cargo xtask reproduce`: the papers' figures beside weir's, and weir's beside the recorded ones.

mod kernel;
mod paper;

use std::path::{Path, PathBuf};

use anyhow::{Error, Result, ensure};
use clap::{Args, ValueEnum};
use router_sim::results::{self, Findings, PAGE, Plot, RECORDED_SEED, Recorded, TOLERANCE, Tally};
use xshell::Shell;

use self::paper::Paper;
use crate::paths::{target, workspace};
use crate::{picture, root, setup};

/// The width and the height of one plot, in pixels.
const PLOT_WIDTH: u32 = 640;
const PLOT_HEIGHT: u32 = 340;
/// The number of plots that stand side by side in a picture.
const PLOT_COLUMNS: usize = 2;

#[derive(Args)]
pub struct Reproduce {
    /// The paper whose experiments to repeat [default: all five]
    paper: Option<Paper>,
    /// Leave out the runs in network namespaces, which need root
    #[arg(long)]
    simulator_only: bool,
    /// The simulator's seed, or the first of several. Only the default is compared with the record
    #[arg(long, default_value_t = RECORDED_SEED)]
    seed: u64,
    /// Where the plots go [default: target/tmp]
    #[arg(long, value_name = "DIR")]
    plots: Option<PathBuf>,
    /// Make the results the new record: write them and their plots into docs/experiments.md
    #[arg(long, conflicts_with_all = ["seed", "plots"])]
    record: bool,
}

impl Reproduce {
    pub fn run(&self, shell: &Shell) -> Result<()> {
        setup::fonts(shell)?;
        let papers = self.paper.map_or(Paper::value_variants().to_vec(), |paper| vec![paper]);
        let (mut faults, mut comparisons) = (Vec::new(), Vec::new());
        // The runs in the kernel come first, while nothing else keeps the machine busy. They are not
        // seeded, so they have to meet their targets but are not compared with the record.
        if papers.contains(&Paper::Layered) && !self.simulator_only {
            let Some(prepared) = root::prepare(shell, "debug")? else { return Ok(()) };
            faults.extend(self.report(shell, kernel::BLOCK, &kernel::run(&prepared.weir)?)?);
        }
        for paper in papers {
            eprintln!("Simulating {}", paper.name());
            let recorded = Recorded::read(&shell.read_file(PAGE)?, paper.name());
            let (recorded, findings) = (recorded.map_err(Error::msg)?, paper.simulate(self.seed));
            faults.extend(self.report(shell, paper.name(), &findings)?);
            if self.seed == RECORDED_SEED && !self.record {
                faults.extend(recorded.regressions(&findings));
            }
            let path = self.plot_directory(shell)?.join(paper.name()).with_extension("png");
            draw(&path, &findings.plots)?;
            eprintln!("Plots: {}", path.display());
            comparisons.extend(findings.comparisons);
        }
        println!("{}, to within {}%.", Tally::of(&comparisons), 100.0 * TOLERANCE);
        ensure!(faults.is_empty(), "these checks have failed:\n{}", faults.join("\n"));
        Ok(())
    }

    /// Prints `findings`, and records them in the page's block `name` if that was asked for. Returns
    /// a description of each missed target, and of each published figure that lacks a mark.
    fn report(&self, shell: &Shell, name: &str, findings: &Findings) -> Result<Vec<String>> {
        println!("## {name}\n{findings}");
        if self.record {
            record(shell, name, findings)?;
        }
        Ok([findings.unmarked(), findings.missed_targets()].concat())
    }

    fn plot_directory(&self, shell: &Shell) -> Result<PathBuf> {
        let default = if self.record { workspace().join("docs") } else { target().join("tmp") };
        Ok(shell.create_dir(self.plots.clone().unwrap_or(default))?)
    }
}

/// Writes `findings` into the block `name` of the page of experiments, and brings the count of
/// reproduced figures up to date there and in the README.
fn record(shell: &Shell, name: &str, findings: &Findings) -> Result<()> {
    let mut page = shell.read_file(PAGE)?;
    let old_count = Recorded::tally(&page).to_string();
    results::replace_block(&mut page, name, findings).map_err(Error::msg)?;
    let new_count = Recorded::tally(&page).to_string();
    for (path, text) in [(PAGE, page), ("README.md", shell.read_file("README.md")?)] {
        shell.write_file(path, text.replace(&old_count, &new_count))?;
    }
    Ok(())
}

/// Draws `plots` into one picture at `path`.
fn draw(path: &Path, plots: &[Plot]) -> Result<()> {
    let rows = plots.len().div_ceil(PLOT_COLUMNS);
    let canvas =
        picture::canvas(path, (PLOT_COLUMNS as u32 * PLOT_WIDTH, rows as u32 * PLOT_HEIGHT))?;
    for (area, plot) in canvas.split_evenly((rows, PLOT_COLUMNS)).iter().zip(plots) {
        picture::draw(area, plot)?;
    }
    Ok(canvas.present()?)
}
