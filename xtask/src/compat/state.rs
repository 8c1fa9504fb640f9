//! The files that the released binary leaves on a host's disk, opened by the present one.

use anyhow::{Result, ensure};
use testbed::ordered::GroupFile;
use testbed::{Bench, download};

use super::release::Versions;

pub fn download(versions: &Versions) -> Result<String> {
    download::resume(&versions.present, &download::interrupt(&versions.released)?)?;
    Ok("two packets of four are taken over, and the file is whole".into())
}

/// One member is cut off while the released server orders three messages. After the upgrade, that
/// member can get the messages only from the state that the released server has written.
pub fn sequencer(versions: &Versions) -> Result<String> {
    const TEXTS: [&str; 4] = ["one", "two", "three", "after the upgrade"];
    let bench = Bench::pair()?;
    let group =
        GroupFile::new(&bench, "group = '239.4.4.4:7000'\nserver = [{ address = '10.0.0.2' }]")?;
    let server = group.serve("source", &versions.released)?;
    let mut cut_off = group.join("leaf", &versions.released)?;
    let mut speaker = group.join("source", &versions.released)?;
    bench.filter("leaf", "input", "ip protocol udp drop")?;
    TEXTS[..3].iter().try_for_each(|text| speaker.say(text))?;
    speaker.messages(3)?;
    drop((server, speaker));
    ensure!(cut_off.messages(0)?.is_empty(), "the member was not cut off");
    let _server = group.serve("source", &versions.present)?;
    bench.run("leaf", "nft flush ruleset")?;
    cut_off.say(TEXTS[3])?;
    let messages = cut_off.messages(TEXTS.len())?;
    let texts: Vec<_> = messages.iter().map(|message| &message["text"]).collect();
    ensure!(texts == TEXTS, "the member has got {texts:?}");
    Ok("a member gets three messages that only the released state held".into())
}
