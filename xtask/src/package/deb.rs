//! The files of the package, and its control file.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use xshell::{Shell, cmd};

use super::licences;
use crate::{setup, target};

/// The files that are copied into the package: each path in the workspace, with the path in the
/// package.
const FILES: [(&str, &str); 10] = [
    ("packaging/weir.toml", "etc/weir/weir.toml"),
    ("packaging/weir.service", "lib/systemd/system/weir.service"),
    ("packaging/run-weir-bpf.mount", "lib/systemd/system/run-weir-bpf.mount"),
    ("packaging/weir.lua", "usr/share/weir/weir.lua"),
    ("packaging/postinst.sh", "DEBIAN/postinst"),
    ("packaging/prerm.sh", "DEBIAN/prerm"),
    ("packaging/postrm.sh", "DEBIAN/postrm"),
    ("README.md", "usr/share/doc/weir/README.md"),
    ("LICENSE-MIT", "usr/share/doc/weir/LICENSE-MIT"),
    ("LICENSE-APACHE", "usr/share/doc/weir/LICENSE-APACHE"),
];
const COMPLETIONS: [(&str, &str); 3] = [
    ("bash", "usr/share/bash-completion/completions/weir"),
    ("zsh", "usr/share/zsh/vendor-completions/_weir"),
    ("fish", "usr/share/fish/vendor_completions.d/weir.fish"),
];

pub fn run(shell: &Shell) -> Result<()> {
    setup::packaging(shell)?;
    cmd!(shell, "cargo build --locked --package router-userspace --release").run()?;
    build(shell, &target().join("release/weir"), &target().join("package")).map(drop)
}

/// Packs the binary `built` in `directory`, which is emptied first. Returns the package's path.
pub fn build(shell: &Shell, built: &Path, directory: &Path) -> Result<PathBuf> {
    shell.remove_path(directory)?;
    let root = directory.join("root");
    let (weir, manual) = (root.join("usr/bin/weir"), root.join("usr/share/man/man1"));
    cmd!(shell, "install -D --strip {built} {weir}").quiet().run()?;
    for (from, to) in FILES {
        let (to, mode) = (root.join(to), if from.ends_with(".sh") { "755" } else { "644" });
        cmd!(shell, "install -D --mode {mode} {from} {to}").quiet().run()?;
    }
    let documents = root.join("usr/share/doc/weir");
    cmd!(shell, "cp --recursive docs {documents}").quiet().run()?;
    let copyright = shell.read_file("packaging/copyright")? + &licences::of_linked_crates(shell)?;
    shell.write_file(documents.join("copyright"), copyright)?;
    for (name, to) in COMPLETIONS {
        shell.write_file(
            root.join(to),
            cmd!(shell, "{weir} generate completions {name}").quiet().read()?,
        )?;
    }
    cmd!(shell, "{weir} generate manual {manual}").quiet().run()?;
    cmd!(shell, "gzip --best --no-name --recursive {manual}").quiet().run()?;
    shell.write_file(root.join("DEBIAN/conffiles"), "/etc/weir/weir.toml\n")?;
    shell.write_file(root.join("DEBIAN/control"), control(shell, directory, &weir)?)?;
    cmd!(shell, "chmod --recursive go-w,a+rX {root}").quiet().run()?;
    cmd!(shell, "dpkg-deb --root-owner-group --build {root} {directory}").quiet().run()?;
    let mut files = shell.read_dir(directory)?.into_iter();
    files
        .find(|it| it.extension().is_some_and(|it| it == "deb"))
        .context("dpkg-deb has made no package")
}

fn control(shell: &Shell, directory: &Path, weir: &Path) -> Result<String> {
    let template = shell.read_file("packaging/control")?;
    // dpkg-shlibdeps insists on this file, and needs nothing from it.
    shell.write_file(directory.join("debian/control"), "")?;
    let _inside = shell.push_dir(directory);
    let depends = cmd!(shell, "dpkg-shlibdeps -O {weir}").quiet().ignore_stderr().read()?;
    let architecture = cmd!(shell, "dpkg --print-architecture").quiet().read()?;
    let depends = depends.trim_start_matches("shlibs:Depends=");
    Ok(format!(
        "{template}Version: {}\nArchitecture: {architecture}\nDepends: {depends}\n",
        env!("CARGO_PKG_VERSION")
    ))
}
