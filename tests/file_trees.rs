//! `weir file` with directories and several files.

use std::ffi::OsStr;
use std::fs::{self, Permissions};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::Path;
use std::process::Command;

use anyhow::Result;
use testbed::star::noise;
use testbed::{Bench, Process, output};

use crate::file_outputs::{hash_of, offer, recv, recv_command, send};
use crate::support::{assert_fails, with_mount};

/// The name, type, mode, mtime and link of all that is below `directory`, and the hashes of the files.
fn listing(directory: &Path) -> Result<String> {
    let script =
        r"(find . -mindepth 1 -printf '%p %y %m %T@ %l\n' -type f -exec sha1sum {} +) | sort";
    output(Command::new("sh").args(["-c", script]).current_dir(directory))
}

/// Makes the directory `from`, with `tree` and `notes` in it.
fn plant(bench: &Bench) -> Result<()> {
    let tree = bench.file("from/tree");
    fs::create_dir_all(tree.join("sub/empty"))?;
    fs::write(bench.file("from/notes"), "notes")?;
    fs::write(tree.join("sub/large"), noise(300_000))?;
    fs::write(tree.join(OsStr::from_bytes(b"odd \xff\n\x1b name")), "odd")?;
    (0..200).try_for_each(|size| fs::write(tree.join(format!(".{size}")), noise(size)))?;
    symlink("../.7", tree.join("sub/up"))?;
    symlink("../notes", tree.join("across"))?;
    symlink("nowhere", tree.join("dangling"))?;
    fs::set_permissions(tree.join(".7"), Permissions::from_mode(0o700))?;
    Ok(fs::set_permissions(tree.join("sub"), Permissions::from_mode(0o555))?)
}

#[test]
fn a_tree_arrives_as_it_is_and_replaces_nothing_unasked() -> Result<()> {
    let bench = Bench::pair()?;
    plant(&bench)?;
    let (sender, original) =
        (offer(&bench, "from/tree/ from/notes")?, listing(&bench.file("from"))?);
    for _ in 0..2 {
        assert_eq!(recv(&bench, &format!("-o to --hash {}", hash_of(&sender)?))?.finish()?, "to\n");
        assert_eq!(listing(&bench.file("to"))?, original);
    }
    fs::write(bench.file("to/notes"), "mine")?;
    fs::remove_file(bench.file("to/tree/.1"))?;
    assert_fails(&mut recv(&bench, "-o to")?, "exists, and differs")?;
    assert!(fs::read(bench.file("to/notes"))? == b"mine" && !bench.file("to/tree/.1").exists());
    recv(&bench, "-o to --replace")?.finish()?;
    assert_eq!(listing(&bench.file("to"))?, original);

    for output in ["-", "from/notes"] {
        assert_fails(&mut recv(&bench, &format!("-o {output}"))?, "name a directory")?;
    }
    assert_fails(&mut send(&bench, "from/notes to/notes")?, "the same name")?;
    assert_fails(&mut send(&bench, "from/notes from/tree/.1")?, "send a directory that holds it")
}

#[test]
fn no_link_in_the_tree_or_in_the_target_leads_outside() -> Result<()> {
    let bench = Bench::pair()?;
    ["tree/sub", "outside", "to", "trap/tree"]
        .iter()
        .try_for_each(|it| fs::create_dir_all(bench.file(it)))?;
    fs::write(bench.file("tree/sub/file"), "text")?;
    let strays =
        [("absolute", "/etc"), ("up", "../.."), ("twisted", "top/.."), ("by-way", "../exit/new")];
    for (link, to) in strays.iter().chain(&[("top", "..")]) {
        symlink(to, bench.file("tree").join(link))?;
    }
    output(Command::new("mkfifo").arg(bench.file("tree/fifo")))?;
    symlink("../outside", bench.file("to/exit"))?;
    symlink("../../outside", bench.file("trap/tree/sub"))?;
    let sender = offer(&bench, "tree")?;
    assert!(
        ["tree/fifo is left out", "tree/up is left out"]
            .iter()
            .all(|it| sender.stderr().contains(it))
    );

    let mut receiver = recv(&bench, "-o to")?;
    receiver.finish()?;
    assert_eq!(output(Command::new("ls").arg(bench.file("to/tree")))?, "sub\ntop\n");
    assert_eq!(receiver.stderr().matches("is left out").count(), strays.len());
    assert_fails(&mut recv(&bench, "-o trap --replace")?, "is in the way")?;
    assert_eq!(listing(&bench.file("outside"))?, "");
    Ok(())
}

#[test]
fn a_link_that_was_in_the_target_stays_wherever_it_leads() -> Result<()> {
    let bench = Bench::pair()?;
    for tree in ["tree", "to/tree"] {
        fs::create_dir_all(bench.file(tree))?;
        for (link, to) in [("by-way", "../exit/new"), ("chained", "by-way"), ("absolute", "/etc")] {
            symlink(to, bench.file(tree).join(link))?;
        }
    }
    symlink("by-way", bench.file("tree/fresh"))?;
    symlink("..", bench.file("to/exit"))?;
    let (_sender, before) = (offer(&bench, "tree")?, listing(&bench.file("to/tree"))?);
    for options in ["-o to", "-o to --replace"] {
        let mut receiver = recv(&bench, options)?;
        receiver.finish()?;
        assert_eq!(listing(&bench.file("to/tree"))?, before);
        assert!(receiver.stderr().contains("tree/fresh is left out"));
    }
    Ok(())
}

#[test]
fn a_tree_needs_no_room_for_a_second_copy() -> Result<()> {
    let bench = Bench::pair()?;
    fs::create_dir(bench.file("tree"))?;
    fs::write(bench.file("tree/large"), noise(3_000_000))?;
    (0..30).try_for_each(|it| fs::write(bench.file(&format!("tree/{it}")), noise(50_000 + it)))?;
    let _sender = offer(&bench, "tree")?;
    let (receive, mut compare) = (recv_command(&bench, "-o small"), Command::new("sh"));
    compare.args(["-c", r#""$@" && diff -r tree small/tree"#, "sh"]).current_dir(bench.file(""));
    compare.arg(receive.get_program()).args(receive.get_args());
    let mut command = with_mount("-t tmpfs -o size=6m none", &bench.file("small"), &compare)?;
    assert_eq!(Process::start(&mut command)?.finish()?, "small\ntree\n");
    Ok(())
}
