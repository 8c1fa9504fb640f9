//! Installs the packages and tools that a task needs and the machine lacks, and says which.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use testbed::cache;
use xshell::{Cmd, Shell, cmd};

/// Debian packages for building the encoder and namespaces, and playing real footage through them.
const BENCH: &[&str] = &[
    "g++",
    "nasm",
    "iproute2",
    "ethtool",
    "nftables",
    "util-linux",
    "procps",
    "ffmpeg",
    "python3-imageio",
];
/// Debian packages for the lettering in pictures.
const FONTS: &[&str] = &["fonts-dejavu-core"];
const GSTREAMER: &[&str] = &[
    "gstreamer1.0-tools",
    "gstreamer1.0-plugins-base",
    "gstreamer1.0-plugins-good",
    "gstreamer1.0-plugins-bad",
    "gir1.2-gstreamer-1.0",
    "python3-gi",
];
const VLC: &[&str] = &["vlc-bin", "vlc-plugin-base"];
const TEST: &[&str] = &[
    "shellcheck",
    "python3-zmq",
    "libpgm-dev",
    "rist-tools",
    "pkgconf",
    "tshark",
    "tmux",
    "mount",
    "e2fsprogs",
];
/// Debian packages whose files the tests need. They are only unpacked, because installing them would start
/// their daemons.
const UNPACKED: &[&str] = &["prometheus", "igmpproxy", "smcroute"];
/// Debian packages of the programs that the benchmarks compare weir with.
const PEERS: &[&str] = &["udpcast", "uftp", "python3-zmq"];
/// Debian packages for making the guest of `cargo xtask vm`. That task unpacks the emulator itself.
const EMULATOR: &[&str] = &["busybox-static", "cpio", "kmod", "wireguard-tools", "dpkg-dev"];
/// Debian packages for building the eBPF object. Debian's Rust has a prebuilt `core` for BPF, which
/// rustup's stable Rust has not.
const EBPF: &[&str] =
    &["rustc-web", "cargo-web", "rust-web-clippy", "libstd-rust-web-dev-bpf", "llvm-22-dev"];
/// This variable names a rustup toolchain with `rust-src`, which then builds the eBPF object in
/// place of Debian's compiler.
pub const TOOLCHAIN_VARIABLE: &str = "WEIR_EBPF_TOOLCHAIN";
const LINKER_VERSION: &str = "0.13.0";
const FUZZER_VERSION: &str = "0.13.2";
/// cargo-semver-checks reads rustdoc's JSON, whose format changes with Rust. This version reads
/// that of Rust 1.95.
const SEMVER_CHECKER_VERSION: &str = "0.51.0";

pub fn everything(shell: &Shell) -> Result<()> {
    [tests, peers, corosync, profiler, emulator, packaging]
        .iter()
        .try_for_each(|install| install(shell))?;
    [ebpf, fuzzer, semver_checker].iter().try_for_each(|install| install(shell).map(drop))
}

/// Installs a C++ compiler and an assembler, which weir's H.264 encoder is built with.
pub fn compiler(shell: &Shell) -> Result<()> {
    packages(shell, &["g++", "nasm"])
}

/// Installs all that the checks and tests need, except for the BPF linker.
pub fn tests(shell: &Shell) -> Result<()> {
    packages(
        shell,
        &[BENCH, FONTS, GSTREAMER, VLC, TEST, if has_own_toolchain() { &[] } else { EBPF }]
            .concat(),
    )?;
    for (tool, component) in [("fmt", "rustfmt"), ("clippy", "clippy")] {
        if !succeeds(cmd!(shell, "cargo {tool} --version")) {
            cmd!(shell, "rustup component add {component}").run()?;
        }
    }
    for package in UNPACKED.iter().filter(|it| !cache().join(it).exists() && is_debian(shell)) {
        unpack(shell, &[package], &cache().join(package))?;
    }
    Ok(())
}

pub fn packaging(shell: &Shell) -> Result<()> {
    packages(shell, &["g++", "nasm", "dpkg-dev"])
}

/// Puts the files of Debian packages into a new directory, without installing them.
pub fn unpack(shell: &Shell, packages: &[&str], directory: &Path) -> Result<()> {
    eprintln!("Unpacking {} into {}", packages.join(" "), directory.display());
    // The directory gets its name last, so that it is whole if it exists.
    let directory = shell.current_dir().join(directory);
    let (draft, download) = (directory.with_added_extension("part"), shell.create_temp_dir()?);
    shell.create_dir(&draft)?;
    let _inside = shell.push_dir(download.path());
    cmd!(shell, "apt-get -qq download {packages...}").quiet().run()?;
    for file in shell.read_dir(".")? {
        cmd!(shell, "dpkg-deb --extract {file} {draft}").quiet().run()?;
    }
    shell.remove_path(&directory)?;
    Ok(std::fs::rename(draft, directory)?)
}

/// Unpacks Debian packages, and all that they need and the machine lacks, unless `directory` exists.
pub fn unpack_with_dependencies(shell: &Shell, packages: &[&str], directory: &Path) -> Result<()> {
    if shell.path_exists(directory) {
        return Ok(());
    }
    let plan = cmd!(shell, "apt-get --simulate install --no-install-recommends {packages...}")
        .quiet()
        .read()?;
    let needed = plan.lines().filter_map(|line| line.strip_prefix("Inst ")?.split(' ').next());
    let all: BTreeSet<_> = needed.chain(packages.iter().copied()).collect();
    unpack(shell, &Vec::from_iter(all), directory)
}

fn is_debian(shell: &Shell) -> bool {
    succeeds(cmd!(shell, "dpkg-query --version"))
}

pub fn benches(shell: &Shell) -> Result<()> {
    packages(shell, &[BENCH, FONTS].concat())
}

pub fn gstreamer(shell: &Shell) -> Result<()> {
    packages(shell, GSTREAMER)
}

pub fn dissector(shell: &Shell) -> Result<()> {
    packages(shell, &["tshark"])
}

pub fn peers(shell: &Shell) -> Result<()> {
    packages(shell, PEERS)
}

/// Installs corosync's client library, and unpacks its daemon, which installing would start.
pub fn corosync(shell: &Shell) -> Result<()> {
    packages(shell, &["gcc", "libcpg-dev"])?;
    unpack_with_dependencies(shell, &["corosync"], &cache().join("corosync"))
}

pub fn emulator(shell: &Shell) -> Result<()> {
    packages(shell, &[BENCH, EMULATOR].concat())
}

/// Installs cargo-fuzz, and returns its path.
pub fn fuzzer(shell: &Shell) -> Result<PathBuf> {
    tool(shell, "cargo-fuzz", FUZZER_VERSION, Ok)
}

/// Installs cargo-semver-checks, and returns its path.
pub fn semver_checker(shell: &Shell) -> Result<PathBuf> {
    tool(shell, "cargo-semver-checks", SEMVER_CHECKER_VERSION, Ok)
}

pub fn profiler(shell: &Shell) -> Result<()> {
    packages(shell, &["linux-perf"])
}

pub fn fonts(shell: &Shell) -> Result<()> {
    packages(shell, FONTS)
}

/// Installs the BPF toolchain, and returns the path of its linker.
pub fn ebpf(shell: &Shell) -> Result<PathBuf> {
    if !has_own_toolchain() {
        packages(shell, EBPF)?;
    }
    tool(shell, "bpf-linker", LINKER_VERSION, |install| {
        let llvm = cmd!(shell, "llvm-config-22 --bindir").read()?;
        let path = format!("{llvm}:{}", shell.var("PATH")?);
        Ok(install.args(["--no-default-features", "--features", "llvm-22"]).env("PATH", path))
    })
}

/// Whether the user has named a toolchain for BPF in [`TOOLCHAIN_VARIABLE`].
pub fn has_own_toolchain() -> bool {
    std::env::var_os(TOOLCHAIN_VARIABLE).is_some()
}

pub fn is_root() -> bool {
    rustix::process::geteuid().is_root()
}

/// The words to put before a command that needs root.
pub fn sudo() -> &'static [&'static str] {
    if is_root() { &[] } else { &["sudo"] }
}

fn succeeds(command: Cmd<'_>) -> bool {
    command.quiet().ignore_stdout().ignore_stderr().run().is_ok()
}

fn packages(shell: &Shell, wanted: &[&str]) -> Result<()> {
    if !is_debian(shell) {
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

/// The path of the program of the crate `name` in this `version`. If the PATH has no such version,
/// the program is installed into weir's cache, with a `cargo install` that `adapt` may add to.
fn tool<'a>(
    shell: &'a Shell,
    name: &str,
    version: &str,
    adapt: impl FnOnce(Cmd<'a>) -> Result<Cmd<'a>>,
) -> Result<PathBuf> {
    let root = cache();
    let own = root.join("bin").join(name);
    let is_right = |program: &PathBuf| {
        let found = cmd!(shell, "{program} --version").quiet().ignore_stderr().read();
        found.is_ok_and(|found| found.contains(version))
    };
    if let Some(program) = [name.into(), own.clone()].into_iter().find(is_right) {
        return Ok(program);
    }
    eprintln!("Installing {name} {version} in {}", root.display());
    // The speed of these tools hardly matters, and a debug build is done sooner.
    adapt(cmd!(shell, "cargo install --quiet --debug {name}@{version} --locked --root {root}"))?
        .env("CARGO_PROFILE_DEV_DEBUG", "false")
        .run()?;
    Ok(own)
}
