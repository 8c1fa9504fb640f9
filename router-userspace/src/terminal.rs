//! Writing to the user.

use std::io::{self, Write};

/// Writes a line of data to stdout.
pub fn print(text: &str) -> io::Result<()> {
    writeln!(io::stdout().lock(), "{text}").map_err(mark_reader_gone)
}

/// For the error of a write to stdout.
pub fn mark_reader_gone(error: io::Error) -> io::Error {
    if error.kind() == io::ErrorKind::BrokenPipe { io::Error::other(ReaderGone) } else { error }
}

/// Whatever reads stdout has seen enough, which is no failure.
#[derive(Debug, thiserror::Error)]
#[error("stdout is closed")]
struct ReaderGone;

pub fn is_reader_gone(error: &anyhow::Error) -> bool {
    let inner = error.downcast_ref::<io::Error>().and_then(io::Error::get_ref);
    inner.is_some_and(|inner| inner.is::<ReaderGone>())
}

/// `text` with its control characters spelled out, so that it cannot steer a terminal.
pub fn harmless(text: &str) -> String {
    let spell = |c: char| match c {
        '\n' => c.to_string(),
        _ if c.is_control() => c.escape_default().to_string(),
        _ => c.to_string(),
    };
    text.chars().map(spell).collect()
}
