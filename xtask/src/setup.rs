//! Installs what is missing, and says what.

use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use xshell::{Cmd, Shell, cmd};

/// Debian packages for building the encoder and namespaces, and playing real footage through them.
const BENCH: &[&str] = &[
    "g++",
    "iproute2",
    "ethtool",
    "nftables",
    "util-linux",
    "procps",
    "ffmpeg",
    "python3-imageio",
];
/// For the lettering in pictures.
const FONTS: &[&str] = &["fonts-dejavu-core"];
const TEST: &[&str] = &[
    "shellcheck",
    "gstreamer1.0-tools",
    "gstreamer1.0-plugins-base",
    "gstreamer1.0-plugins-good",
    "gstreamer1.0-plugins-bad",
    "gir1.2-gstreamer-1.0",
    "python3-gi",
    "python3-zmq",
    "libpgm-dev",
    "pkgconf",
    "tshark",
];
/// What benchmarks compare weir with.
const PEERS: &[&str] = &["udpcast", "uftp"];
/// Debian's Rust has a prebuilt `core` for BPF, which rustup's stable has not.
const EBPF: &[&str] =
    &["rustc-web", "cargo-web", "rust-web-clippy", "libstd-rust-web-dev-bpf", "llvm-22-dev"];
const LINKER_VERSION: &str = "0.13.0";

pub fn everything(shell: &Shell) -> Result<()> {
    packages(shell, &[BENCH, FONTS, TEST].concat())?;
    for (tool, component) in [("fmt", "rustfmt"), ("clippy", "clippy")] {
        if !succeeds(cmd!(shell, "cargo {tool} --version")) {
            cmd!(shell, "rustup component add {component}").run()?;
        }
    }
    ebpf(shell).map(drop)
}

pub fn benches(shell: &Shell) -> Result<()> {
    packages(shell, &[BENCH, FONTS].concat())
}

pub fn peers(shell: &Shell) -> Result<()> {
    packages(shell, PEERS)
}

pub fn fonts(shell: &Shell) -> Result<()> {
    packages(shell, FONTS)
}

/// Installs the BPF toolchain, and returns the path of its linker.
pub fn ebpf(shell: &Shell) -> Result<PathBuf> {
    if !crate::ebpf::has_own_toolchain() {
        packages(shell, EBPF)?;
    }
    linker(shell)
}

pub fn is_root() -> bool {
    rustix::process::geteuid().is_root()
}

/// What to put before a command that needs root.
pub fn sudo() -> &'static [&'static str] {
    if is_root() { &[] } else { &["sudo"] }
}

fn succeeds(command: Cmd<'_>) -> bool {
    command.quiet().ignore_stdout().ignore_stderr().run().is_ok()
}

fn packages(shell: &Shell, wanted: &[&str]) -> Result<()> {
    if !succeeds(cmd!(shell, "dpkg-query --version")) {
        eprintln!("This is not Debian, so nothing is installed. Needed: {}", wanted.join(" "));
        return Ok(());
    }
    let format = "${db:Status-Status} ${Package}\n";
    let listed = cmd!(shell, "dpkg-query --show --showformat={format}").quiet().read()?;
    let is_missing = |package: &&str| {
        !listed.lines().any(|line| line.strip_prefix("installed ") == Some(package))
    };
    let missing: Vec<&str> = wanted.iter().copied().filter(is_missing).collect();
    if missing.is_empty() {
        return Ok(());
    }
    eprintln!("Installing Debian packages: {}", missing.join(" "));
    let (sudo, missing) = (sudo(), &missing);
    let apt = [
        "env",
        "DEBIAN_FRONTEND=noninteractive",
        "apt-get",
        "-qq",
        "-o",
        "DPkg::Lock::Timeout=300",
    ];
    cmd!(shell, "env {sudo...} {apt...} update").quiet().run()?;
    // rustc-web conflicts with Debian's rustc and rustup packages, which are not ours to remove.
    cmd!(
        shell,
        "env {sudo...} {apt...} install --yes --no-remove --no-install-recommends {missing...}"
    )
    .quiet()
    .ignore_stdout()
    .run()
    .context(
        "cannot install the packages; if one conflicts with a package of yours, \
             see \"Other toolchains\" in docs/contributing.md",
    )
}

/// A linker of the right version: the one on the PATH, or else one of our own beside it.
fn linker(shell: &Shell) -> Result<PathBuf> {
    let Some(home) = std::env::home_dir() else {
        bail!("no home directory to install bpf-linker in")
    };
    let root = home.join(".cache/weir");
    let own = root.join("bin/bpf-linker");
    let is_right = |linker: &PathBuf| {
        let version = cmd!(shell, "{linker} --version").quiet().ignore_stderr().read();
        version.is_ok_and(|version| version.contains(LINKER_VERSION))
    };
    if let Some(linker) = ["bpf-linker".into(), own.clone()].into_iter().find(is_right) {
        return Ok(linker);
    }
    eprintln!("Installing bpf-linker {LINKER_VERSION} in {}", root.display());
    let path = format!("{}:{}", cmd!(shell, "llvm-config-22 --bindir").read()?, shell.var("PATH")?);
    cmd!(shell, "cargo install --quiet bpf-linker@{LINKER_VERSION} --locked --root {root}")
        .args(["--no-default-features", "--features", "llvm-22"])
        .env("PATH", path)
        .run()?;
    Ok(own)
}
