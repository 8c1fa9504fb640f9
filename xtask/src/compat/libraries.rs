//! The public items of the published libraries, as cargo-semver-checks judges them.
//!
//! The one lint that is turned off is named in the workspace's `Cargo.toml`.

use anyhow::{Context, Result, ensure};
use xshell::{Shell, cmd};

use super::release::Release;
use crate::setup;

pub const PACKAGES: [&str; 3] = ["router-common", "router-protocols", "router-hosts"];

pub fn check(shell: &Shell, release: &Release, package: &str) -> Result<String> {
    let (checker, sources) = (setup::semver_checker(shell)?, release.sources());
    // With the type of release stated, the version numbers play no part in which lints run.
    let output = cmd!(shell, "{checker} semver-checks --package {package} --release-type minor")
        .args(["--color", "never", "--baseline-root"])
        .arg(sources)
        .quiet()
        .ignore_status()
        .output()?;
    let [findings, log] = [&output.stdout, &output.stderr].map(|it| String::from_utf8_lossy(it));
    ensure!(output.status.success(), "cargo-semver-checks objects:\n{findings}{log}");
    let lints = lints_run(&log).with_context(|| format!("no lint has run:\n{log}"))?;
    Ok(format!("{lints} lints of cargo-semver-checks"))
}

/// How many lints the checker's log says that it ran. It is `None` if the checker ran none.
fn lints_run(log: &str) -> Option<u32> {
    let (before, _) = log.split_once(" checks: ")?;
    before.rsplit(' ').next()?.parse().ok().filter(|&count| count > 0)
}

#[cfg(test)]
mod tests {
    use super::lints_run;

    #[test]
    fn a_run_that_skips_every_lint_does_not_pass() {
        assert_eq!(lints_run("  Checked [  0.1s] 196 checks: 196 pass, 56 skip"), Some(196));
        assert_eq!(lints_run("  Checked [  0.0s] 0 checks: 0 pass, 252 skip"), None);
        assert_eq!(lints_run("  Skipping router-common"), None);
    }
}
