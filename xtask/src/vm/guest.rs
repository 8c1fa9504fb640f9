//! The guest's kernel, its first file system, and the packages that only it needs.

use std::path::Path;

use anyhow::{Context, Result};
use xshell::{Shell, cmd};

use crate::setup;

/// Debian packages that are unpacked for the guest. To install them would start their daemons on this machine.
const PACKAGES: [&str; 4] = ["systemd", "frr", "igmpproxy", "smcroute"];
const MODULES: [&str; 16] = [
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
    "virtio_net",
    "e1000e",
    "bonding",
    "macvlan",
    "sch_prio",
];

/// Unpacks Debian's kernel into a directory named after its version, and returns the version.
pub(super) fn unpack_kernel(shell: &Shell) -> Result<String> {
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

/// Writes `initramfs.cpio`, with which the guest runs the shell command `tests`.
pub(super) fn pack_initramfs(shell: &Shell, version: &str, tests: &str) -> Result<()> {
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
    setup::unpack_with_dependencies(shell, &PACKAGES, Path::new("packages"))?;
    cmd!(shell, "tar --create --file initramfs/packages.tar --directory packages --exclude ./usr/share/doc .").quiet().run()?;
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
