//! Files and directories as the bytes of one transfer (docs/wire.md): an index, and then the
//! contents of the files in the index's order.
//!
//! ```text
//! tree:   | "weirtree" | version (4) | length of the entries (4) | entries ... | contents ... |
//! entry:  | kind | depth | attributes (14) | name length | name | size (8), or link length (2) and link |
//! ```
//!
//! An entry has no path, only a name and a depth. It lies in the latest directory before it that is
//! one level up, so no name can lead anywhere else.

use bytes::BufMut;

use super::offer::Attributes;
use crate::parse::{Format, ParseError, Reader, UNKNOWN};

const MAGIC: &[u8; 8] = b"weirtree";
const VERSION: u32 = 1;
const DIRECTORY: u8 = 1;
const FILE: u8 = 2;
const LINK: u8 = 3;

/// The length of what comes before the entries.
pub const HEADER: usize = 16;
/// The most bytes in the entries of one tree, which is enough for about a million files.
pub const MAX_INDEX: usize = 64 << 20;

/// One file, directory or symbolic link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Entry<'a> {
    /// How many of the tree's directories lie above the entry.
    pub depth: u8,
    /// The entry's name in its directory. It is not empty, `.` or `..`, and has no slash.
    pub name: &'a [u8],
    /// The entry's permissions and time.
    pub attributes: Attributes,
    /// What the entry is.
    pub kind: Kind<'a>,
}

/// What an entry is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind<'a> {
    /// A directory. The entries in it follow.
    Directory,
    /// A regular file of this many bytes.
    File(u64),
    /// A symbolic link with this content.
    Link(&'a [u8]),
}

impl<'a> Entry<'a> {
    /// An entry whose `name` has at most 255 bytes.
    pub fn new(depth: u8, name: &'a [u8], attributes: Attributes, kind: Kind<'a>) -> Self {
        Self { depth, name, attributes, kind }
    }

    /// Appends the entry to those in `out`.
    pub fn encode(&self, out: &mut Vec<u8>) {
        let kind = match self.kind {
            Kind::Directory => DIRECTORY,
            Kind::File(_) => FILE,
            Kind::Link(_) => LINK,
        };
        out.extend([kind, self.depth]);
        self.attributes.encode(out);
        out.put_u8(self.name.len() as u8);
        out.put_slice(self.name);
        match self.kind {
            Kind::Directory => {}
            Kind::File(size) => out.put_u64(size),
            Kind::Link(link) => {
                out.put_u16(link.len() as u16);
                out.put_slice(link);
            }
        }
    }

    fn parse(reader: &mut Reader<'a>) -> Result<Self, ParseError> {
        let ([kind, depth], attributes) = (reader.array("kind")?, Attributes::parse(reader)?);
        let length = reader.u8("name length")?.into();
        let name = reader.bytes("name", length)?;
        if matches!(name, b"" | b"." | b"..") || name.contains(&b'/') || name.contains(&0) {
            return Err(reader.error("name", "is not the name of a file in a directory"));
        }
        let kind = match kind {
            DIRECTORY => Kind::Directory,
            FILE => Kind::File(reader.u64("size")?),
            LINK => {
                let length = reader.u16("link length")?.into();
                Kind::Link(reader.bytes("link", length)?)
            }
            _ => return Err(reader.error("kind", UNKNOWN)),
        };
        Ok(Self { depth, name, attributes, kind })
    }
}

/// The bytes that go before entries of `length` bytes.
pub fn header(length: usize) -> Vec<u8> {
    [&MAGIC[..], &VERSION.to_be_bytes(), &(length as u32).to_be_bytes()].concat()
}

/// The length of the entries that follow the header `bytes`.
pub fn parse_header(bytes: &[u8]) -> Result<usize, ParseError> {
    let mut reader = Reader::new(Format::TreeIndex, bytes);
    reader.expect("magic number", MAGIC, "is not `weirtree`")?;
    reader.expect("version", &VERSION.to_be_bytes(), UNKNOWN)?;
    let length = reader.u32("length")? as usize;
    (length <= MAX_INDEX).then_some(length).ok_or(reader.error("length", "is more than 64 MiB"))
}

/// Reads the entries in `bytes`, whose files have to have `contents` bytes in all.
pub fn parse_entries(bytes: &[u8], contents: u64) -> Result<Vec<Entry<'_>>, ParseError> {
    let (mut reader, mut entries) = (Reader::new(Format::TreeIndex, bytes), Vec::new());
    let (mut deepest, mut left) = (0, Some(contents));
    while !reader.rest().is_empty() {
        let entry = Entry::parse(&mut reader)?;
        if u16::from(entry.depth) > deepest {
            return Err(reader.error("depth", "is not that of any open directory"));
        }
        deepest = u16::from(entry.depth) + u16::from(entry.kind == Kind::Directory);
        if let Kind::File(size) = entry.kind {
            left = left.and_then(|left| left.checked_sub(size));
        }
        entries.push(entry);
    }
    (left == Some(0))
        .then_some(entries)
        .ok_or(reader.error("size", "does not add up to the tree's"))
}

/// Whether a symbolic link with the content `link` stays inside a directory that lies `depth` levels
/// above the link's own. A `..` after a name counts as leaving, since that name may be a link too.
pub fn stays_inside(link: &[u8], depth: usize) -> bool {
    let mut steps = link.split(|&byte| byte == b'/').filter(|step| !matches!(*step, b"" | b"."));
    let ups = steps.by_ref().take_while(|step| *step == b"..").count();
    link.first().is_some_and(|&first| first != b'/') && ups <= depth && steps.all(|it| it != b"..")
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::parse::complaint;

    fn entry<'a>(depth: u8, name: &'a str, kind: Kind<'a>) -> Entry<'a> {
        Entry::new(depth, name.as_bytes(), Attributes::new(0o6755, -1, 5), kind)
    }

    fn encoded(entries: &[Entry<'_>]) -> Vec<u8> {
        let mut bytes = Vec::new();
        entries.iter().for_each(|entry| entry.encode(&mut bytes));
        bytes
    }

    fn sample() -> [Entry<'static>; 3] {
        [
            entry(0, "a", Kind::Directory),
            entry(1, "b", Kind::File(7)),
            entry(0, "c", Kind::Link(b"a")),
        ]
    }

    #[test]
    fn an_index_is_refused_if_a_name_or_a_depth_could_lead_astray() {
        assert_eq!(parse_entries(&encoded(&sample()), 7), Ok(sample().into()));
        assert_eq!(sample()[0].attributes.permissions, 0o755);
        let fault = |entries: &[Entry<'_>]| complaint(parse_entries(&encoded(entries), 0));
        for name in ["", ".", "..", "../up", "/etc", "a/b", "nul\0"] {
            assert!(fault(&[entry(0, name, Kind::Directory)]).contains("name:"), "{name:?}");
        }
        let below_a_link = [entry(0, "a", Kind::Link(b".")), entry(1, "b", Kind::File(0))];
        assert!(fault(&below_a_link).contains("depth:"));
        assert!(fault(&[entry(0, "a", Kind::File(u64::MAX))]).contains("size:"));
        assert!(complaint(parse_header(&header(MAX_INDEX + 1))).contains("length:"));
    }

    #[test]
    fn a_link_may_go_up_only_at_its_start_and_no_higher_than_the_top() {
        let inside = |link: &str| stays_inside(link.as_bytes(), 2);
        assert_eq!(["a", "./a//b", "..", "../../a", ".././../"].map(inside), [true; 5]);
        assert_eq!(["", "/a", "../../..", "a/..", "../a/../b"].map(inside), [false; 5]);
    }

    proptest! {
        #[test]
        fn an_index_that_is_read_after_damage_is_written_the_same(at in 0..65_usize, byte: u8) {
            let mut bytes = encoded(&sample());
            bytes[at] = byte;
            if let Ok(entries) = parse_entries(&bytes, 7) {
                let again = encoded(&entries);
                prop_assert_eq!(parse_entries(&again, 7), Ok(entries));
            }
        }
    }
}
