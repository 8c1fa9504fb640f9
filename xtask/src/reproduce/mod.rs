//! `cargo xtask reproduce`: a paper's figures beside ours.

mod layered;
mod ordered;
mod priority;
mod quality;
mod repair;
mod table;

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use clap::Args;
use router_sim::results::{Outcome, Plot, Row};
use xshell::Shell;

use crate::{Mechanism, picture, root, setup, target};

const PLOT_SIZE: (u32, u32) = (640, 340);

#[derive(Args)]
pub struct Reproduce {
    mechanism: Mechanism,
    /// Leave out the runs in network namespaces, which need root
    #[arg(long)]
    simulator_only: bool,
    /// The simulator's seed, or the first of several
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Where the plots go [default: target/tmp]
    #[arg(long, value_name = "DIR")]
    plots: Option<PathBuf>,
}

impl Reproduce {
    pub fn run(&self, shell: &Shell) -> Result<()> {
        setup::fonts(shell)?;
        let (name, outcomes) = match self.mechanism {
            Mechanism::Layered if self.simulator_only => {
                ("layered", layered::run(self.seed, None)?)
            }
            Mechanism::Layered => {
                let Some(prepared) = root::prepare(shell, "debug")? else { return Ok(()) };
                ("layered", layered::run(self.seed, Some(&prepared.weir))?)
            }
            Mechanism::Repair => ("repair", repair::run(self.seed)),
            Mechanism::Priority => ("priority", priority::run(self.seed)),
            Mechanism::Quality => ("quality", quality::run(self.seed)),
            Mechanism::Ordered => ("ordered", ordered::run(self.seed)),
        };
        let directory = shell.create_dir(self.plots.clone().unwrap_or(target().join("tmp")))?;
        let path = directory.join(name).with_extension("png");
        draw(&path, &outcomes.iter().filter_map(|it| it.plot.as_ref()).collect::<Vec<_>>())?;
        eprintln!("\nPlots: {}", path.display());
        let figures = rows(&outcomes).flat_map(|row| &row.figures);
        let misses = figures.filter(|figure| !figure.holds()).count();
        ensure!(misses == 0, "{misses} figures miss their tolerance");
        Ok(())
    }
}

fn rows(outcomes: &[Outcome]) -> impl Iterator<Item = &Row> {
    outcomes.iter().flat_map(|outcome| &outcome.rows)
}

fn draw(path: &Path, plots: &[&Plot]) -> Result<()> {
    let rows = plots.len().div_ceil(2);
    let canvas = picture::canvas(path, (2 * PLOT_SIZE.0, rows as u32 * PLOT_SIZE.1))?;
    for (area, plot) in canvas.split_evenly((rows, 2)).iter().zip(plots) {
        picture::draw(area, plot)?;
    }
    Ok(canvas.present()?)
}
