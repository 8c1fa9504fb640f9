//! The hash by which a receiver knows that it has the sender's file.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use router_protocols::priority::Cargo;

/// How many bytes are read at a time.
const BLOCK: usize = 256 << 10;

/// The BLAKE3 hash of `size` bytes of `cargo`. `read` has to fill a buffer from the given offset. A
/// tree is hashed in a mode of its own, so that it cannot be passed off as a file, nor a file as a tree.
pub(super) fn hash<E>(
    cargo: Cargo,
    size: u64,
    mut read: impl FnMut(&mut [u8], u64) -> Result<(), E>,
) -> Result<[u8; 32], E> {
    let mut hasher = match cargo {
        Cargo::Tree => blake3::Hasher::new_derive_key("weir tree 1"),
        _ => blake3::Hasher::new(),
    };
    let mut block = vec![0; size.min(BLOCK as u64) as usize];
    for offset in (0..size).step_by(BLOCK) {
        let part = &mut block[..(size - offset).min(BLOCK as u64) as usize];
        read(part, offset)?;
        hasher.update(part);
    }
    Ok(hasher.finalize().into())
}

/// The plain BLAKE3 hash of the `size` bytes at the offset `start` of `file`.
pub(super) fn hash_of_part(file: &File, start: u64, size: u64) -> io::Result<[u8; 32]> {
    hash(Cargo::Bytes, size, |buffer, offset| file.read_exact_at(buffer, start + offset))
}
