//! `cargo xtask vm`: the fixtures and some scenarios on Debian's own kernel, in QEMU.
//!
//! The guest has no network device. It sees this machine's files read-only, under a writable
//! overlay.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use testbed::{Clip, Codec};
use xshell::{Shell, cmd};

use crate::{setup, target};

const MODULES: [&str; 11] = [
    "virtio_pci",
    "9pnet_virtio",
    "9p",
    "overlay",
    "veth",
    "bridge",
    "8021q",
    "sch_tbf",
    "sch_ingress",
    "cls_bpf",
    "wireguard",
];
const OPTIONS: &str = "--test-threads 1 --nocapture --color never";
const PASSED: &str = "every test in the guest has passed";
const LONGEST_RUN: &str = "40m";

pub fn run(shell: &Shell) -> Result<()> {
    setup::emulator(shell)?;
    let [fixtures, scenarios] = test_programs(shell)?;
    Clip::get(Codec::H264, &shell.create_dir(target().join("tmp"))?)?;
    let directory = shell.create_dir(target().join("vm"))?;
    let _inside = shell.push_dir(&directory);
    let version = unpack_kernel(shell)?;
    let tests = format!(
        "uname -r && {} fixtures:: {OPTIONS} && {} modules:: --ignored {OPTIONS} && echo {PASSED}",
        quoted(&fixtures),
        quoted(&scenarios)
    );
    pack_initramfs(shell, &version, &tests)?;
    let options = "-accel tcg -cpu max -smp 2 -m 3G -nic none -display none -no-reboot \
        -chardev stdio,id=console,logfile=console.log -serial chardev:console -initrd initramfs.cpio \
        -virtfs local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap";
    cmd!(shell, "timeout --foreground {LONGEST_RUN} qemu-system-x86_64 -kernel {version}/boot/vmlinuz-{version}")
        .args(options.split_whitespace())
        .args(["-append", "console=ttyS0 quiet panic=-1 mitigations=off"])
        .quiet()
        .run()?;
    ensure!(shell.read_file("console.log")?.contains(PASSED), "a test has failed in the guest");
    Ok(())
}

/// Builds the tests of the binary and the scenarios, and returns their paths.
fn test_programs(shell: &Shell) -> Result<[PathBuf; 2]> {
    let lines =
        cmd!(shell, "cargo test --workspace --locked --no-run --message-format json").read()?;
    let tests = lines.lines().filter_map(|line| serde_json::from_str::<Value>(line).ok());
    let tests: Vec<_> = tests.filter(|it| it["profile"]["test"] == true).collect();
    let find = |name: &str| {
        let test = tests.iter().find(|it| it["target"]["name"] == name);
        test.and_then(|it| it["executable"].as_str())
            .map(PathBuf::from)
            .context("a test is not built")
    };
    Ok([find("weir")?, find("scenarios")?])
}

/// Unpacks Debian's kernel into a directory named after its version, and returns the version.
fn unpack_kernel(shell: &Shell) -> Result<String> {
    let depends = cmd!(shell, "apt-cache depends linux-image-amd64").read()?;
    let version =
        depends.split_whitespace().filter_map(|it| it.strip_prefix("linux-image-")).nth(1);
    let version =
        version.context("apt knows no linux-image-amd64; this task needs Debian on x86-64")?;
    if !shell.path_exists(format!("{version}/lib/modules/{version}/modules.dep")) {
        setup::unpack(shell, &[&format!("linux-image-{version}")], Path::new(version))?;
        cmd!(shell, "/sbin/depmod --basedir {version} {version}").run()?;
    }
    Ok(version.into())
}

fn pack_initramfs(shell: &Shell, version: &str, tests: &str) -> Result<()> {
    shell.remove_path("initramfs")?;
    shell.create_dir("initramfs")?;
    let needs = cmd!(
        shell,
        "/sbin/modprobe --dirname {version} --set-version {version} --all --show-depends"
    )
    .args(MODULES)
    .quiet()
    .read()?;
    let mut modules = Vec::new();
    for path in needs.lines().filter_map(|line| line.strip_prefix("insmod ")?.split(".ko").next()) {
        let name = format!("{}.ko", path.rsplit('/').next().unwrap_or(path));
        shell.copy_file(format!("{path}.ko"), Path::new("initramfs").join(&name))?;
        modules.push(name);
    }
    shell.copy_file("/bin/busybox", "initramfs/busybox")?;
    shell.write_file("initramfs/modules", modules.join("\n") + "\n")?;
    shell.write_file("initramfs/tests", tests)?;
    shell.copy_file(crate::workspace().join("xtask/guest.sh"), "initramfs/init")?;
    let files = cmd!(shell, "ls initramfs").quiet().read()?;
    let archive = shell.current_dir().join("initramfs.cpio");
    let _inside = shell.push_dir("initramfs");
    Ok(cmd!(shell, "cpio --quiet --create --format newc -O {archive}")
        .stdin(files)
        .quiet()
        .run()?)
}

/// Quotes `path`, so that a shell reads it as one word.
fn quoted(path: &Path) -> String {
    format!("'{}'", path.display().to_string().replace('\'', r"'\''"))
}
