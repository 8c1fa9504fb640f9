//! Writing to the user.

use std::io::{self, Write};

use comfy_table::presets::NOTHING;
use comfy_table::{ContentArrangement, Table};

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

/// Columns of harmless text, with a line for each row.
pub fn table(headings: &[&str], rows: impl Iterator<Item = Vec<String>>) -> String {
    columns(headings, rows).trim_fmt()
}

/// Columns of harmless text, of which the last is wrapped if stdout is a terminal that is too narrow.
pub fn wrapped_table(headings: &[&str], rows: impl Iterator<Item = Vec<String>>) -> String {
    let mut table = columns(headings, rows);
    if let Ok(size) = rustix::termios::tcgetwinsize(io::stdout())
        && size.ws_col > 0
    {
        table.set_content_arrangement(ContentArrangement::Dynamic).set_width(size.ws_col);
    }
    table.trim_fmt()
}

fn columns(headings: &[&str], rows: impl Iterator<Item = Vec<String>>) -> Table {
    let mut table = Table::new();
    table.load_style(NOTHING).set_header(headings);
    for row in rows {
        table.add_row(row.iter().map(|cell| harmless(cell)));
    }
    for column in table.column_iter_mut() {
        column.set_padding((0, 2));
    }
    table
}
