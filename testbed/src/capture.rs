//! Has tshark decode captured frames.

use std::ffi::OsStr;
use std::process::Command;

use anyhow::Result;

use crate::output;

/// What tshark prints for these Ethernet frames, with these further arguments.
pub fn tshark<'a>(
    frames: impl IntoIterator<Item = &'a Vec<u8>>,
    arguments: impl IntoIterator<Item = impl AsRef<OsStr>>,
) -> Result<String> {
    let mut capture =
        [0xa1b2_c3d4_u32, 0x0004_0002, 0, 0, 65_535, 1].map(u32::to_le_bytes).concat();
    for frame in frames {
        capture
            .extend([0, 0, frame.len() as u32, frame.len() as u32].map(u32::to_le_bytes).concat());
        capture.extend(frame);
    }
    let file = tempfile::NamedTempFile::new()?;
    std::fs::write(&file, capture)?;
    output(Command::new("tshark").args(["-n", "-r"]).arg(file.path()).args(arguments))
}
