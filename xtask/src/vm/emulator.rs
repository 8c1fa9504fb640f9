//! QEMU, and the NICs that it gives the guest.

use std::path::Path;

use anyhow::Result;
use testbed::{Bench, Nic};
use xshell::{Shell, cmd};

use crate::setup;

/// QEMU is unpacked, and not installed, because it conflicts with a newer `qemu-utils`.
const DIRECTORY: &str = "qemu";
const LONGEST_RUN: &str = "120m";
/// The node of the bench on which QEMU runs.
const NODE: &str = "qemu";
/// How many queues each virtio NIC has. XDP wants one for each CPU besides those of the kernel.
const QUEUES: u32 = 4;

pub(super) fn unpack(shell: &Shell) -> Result<()> {
    setup::unpack_with_dependencies(shell, &["qemu-system-x86"], Path::new(DIRECTORY))
}

/// Boots the kernel of this `version` with `initramfs.cpio`, and leaves what it prints in `console.log`.
///
/// QEMU runs in a network namespace of its own, in which a bridge joins the two ends of each cable.
pub(super) fn boot(shell: &Shell, version: &str) -> Result<()> {
    let bench = Bench::with(&format!("node {NODE}"))?;
    let mut nics = Vec::new();
    for nic in Nic::ALL {
        for cable in 0..Nic::CABLES {
            nics.extend(lay_cable(&bench, nic, cable)?);
        }
    }
    let root = shell.current_dir().join(DIRECTORY);
    let libraries = ["usr/lib/x86_64-linux-gnu", "lib/x86_64-linux-gnu"].map(|it| root.join(it));
    let firmware =
        ["usr/share/qemu", "usr/share/seabios"].map(|it| [root.join(it), Path::new("/").join(it)]);
    let options = "-accel tcg -cpu max -smp 2 -m 3G -nic none -vga none -display none -no-reboot \
         -chardev stdio,id=console,logfile=console.log -serial chardev:console -initrd initramfs.cpio \
         -virtfs local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap";
    let namespace = bench.namespace(NODE);
    cmd!(shell, "timeout --foreground {LONGEST_RUN} nsenter --net={namespace} {root}/usr/bin/qemu-system-x86_64")
        .env("LD_LIBRARY_PATH", std::env::join_paths(&libraries)?)
        .env("QEMU_MODULE_DIR", libraries[0].join("qemu"))
        .args(firmware.iter().flatten().flat_map(|directory| [Path::new("-L"), directory]))
        .args(options.split_whitespace())
        .args(nics)
        .args(["-kernel", &format!("{version}/boot/vmlinuz-{version}")])
        .args(["-append", "console=ttyS0 quiet panic=-1 mitigations=off"])
        .quiet()
        .run()?;
    Ok(())
}

/// Joins two tap devices, and returns QEMU's arguments for the two NICs at their ends.
fn lay_cable(bench: &Bench, nic: Nic, cable: u8) -> Result<Vec<String>> {
    let (model, queues, kind) = match nic {
        Nic::Virtio => {
            (format!("virtio-net-pci,mq=on,vectors={}", 2 * QUEUES + 2), QUEUES, "multi_queue")
        }
        Nic::E1000e => ("e1000e".into(), 1, ""),
    };
    let bridge = format!("{}{cable}", &nic.driver()[..6]);
    // A bridge that remembers no address passes all frames, as a cable does.
    bench.run(
        NODE,
        &format!("ip link add {bridge} up type bridge mcast_snooping 0 ageing_time 0"),
    )?;
    let mut arguments = Vec::new();
    for (end, mac) in nic.ends(cable).into_iter().enumerate() {
        let tap = format!("{bridge}-{end}");
        bench.run(NODE, &format!("ip tuntap add {tap} mode tap {kind}"))?;
        bench.run(NODE, &format!("ip link set {tap} up master {bridge}"))?;
        let backend = format!("tap,id={tap},ifname={tap},queues={queues},script=no,downscript=no");
        let device = format!("{model},netdev={tap},mac={mac},romfile=");
        arguments.extend(["-netdev".into(), backend, "-device".into(), device]);
    }
    Ok(arguments)
}
