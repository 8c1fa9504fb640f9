//! The hash by which a receiver knows that it has the sender's file.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::FileExt;

/// The BLAKE3 hash of the first `size` bytes of `file`.
pub(super) fn hash(file: &File, size: u64) -> io::Result<[u8; 32]> {
    let reader = ReaderAt { file, offset: 0 };
    Ok(blake3::Hasher::new().update_reader(reader.take(size))?.finalize().into())
}

/// Reads a file from an offset of its own, and leaves the file's position alone.
struct ReaderAt<'a> {
    file: &'a File,
    offset: u64,
}

impl Read for ReaderAt<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.file.read_at(buffer, self.offset).inspect(|&size| self.offset += size as u64)
    }
}
