//! The key file and the hash, by which a receiver tells the intended file from others.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use encoding_rs::Encoding;
use router_hosts::file::Key;

use crate::config::group::require_strong_key;

const LONGEST_KEY_FILE: usize = 64 << 10;

/// The key in the file at `path`, which may hold text or any bytes.
pub fn read_key(path: &Path) -> Result<Key> {
    let read = || {
        let mut bytes = Vec::new();
        File::open(path)?.take(LONGEST_KEY_FILE as u64 + 1).read_to_end(&mut bytes)?;
        ensure!(bytes.len() <= LONGEST_KEY_FILE, "it is too long for a key; name the right file");
        let secret = secret(&bytes);
        require_strong_key(&secret).map_err(anyhow::Error::msg)?;
        Ok(Key::new(&secret))
    };
    read().with_context(|| format!("cannot use the key file {}", path.display()))
}

/// The content of a key file, without what an editor may have changed: the encoding that a byte order
/// mark names, the kind of line ends, and white space at either end.
fn secret(bytes: &[u8]) -> Vec<u8> {
    let decoded = Encoding::for_bom(bytes).and_then(|(encoding, mark)| {
        encoding.decode_without_bom_handling_and_without_replacement(&bytes[mark..])
    });
    match decoded.as_deref().or(str::from_utf8(bytes).ok()) {
        Some(text) => text.trim().replace("\r\n", "\n").into_bytes(),
        None => bytes.into(),
    }
}

/// A BLAKE3 hash in hexadecimal.
pub fn hash(text: &str) -> Result<[u8; 32], String> {
    blake3::Hash::from_hex(text.trim()).map(Into::into).map_err(|_| {
        "a hash has 64 hexadecimal digits; copy the BLAKE3 hash that the sender logs, or `b3sum` prints".into()
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_is_the_same_however_an_editor_saves_it() {
        let utf16: Vec<u8> = "\u{feff}a b\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
        for saved in [&b"a b"[..], b"a b\n", b" a b \r\n\r\n", b"\xef\xbb\xbfa b\n", &utf16] {
            assert_eq!(secret(saved), b"a b");
        }
        assert_eq!(secret(b" \x80\n"), b" \x80\n");
    }
}
