//! The bytes of one coded picture.

use router_common::wire::mpegts::Standard;

/// The byte that stands in for pixels and for the content of an SEI message. It is part of no start code.
const FILLER: u8 = 0x55;
/// The fewest bytes of filler that follow the start of a slice.
const LEAST_FILLER: usize = 2;

/// What other pictures need a picture for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PictureKind {
    /// Decoding can start with the picture.
    Key,
    /// Later pictures are predicted from the picture.
    Referenced,
    /// No other picture needs the picture.
    Unreferenced,
}

/// One picture of a video.
#[derive(Clone, Copy, Debug)]
pub struct Picture {
    /// How the picture is coded.
    pub standard: Standard,
    /// What other pictures need this one for.
    pub kind: PictureKind,
    /// The bytes of user data, such as captions, that come ahead of the first slice.
    pub user_bytes: usize,
    /// How many TS packets the picture takes, unless its headers need more.
    pub packets: usize,
    /// The index of the TS packet that has a PCR, if one has.
    pub pcr_in: Option<usize>,
}

impl Picture {
    /// A picture in this many TS `packets`, without user data or a PCR.
    pub fn new(standard: Standard, kind: PictureKind, packets: usize) -> Self {
        Self { standard, kind, user_bytes: 0, packets, pcr_in: None }
    }

    /// The picture's units, each after its start code, and then filler up to `length` bytes.
    pub(super) fn coded(self, length: usize) -> Vec<u8> {
        let mut bytes = vec![0];
        for unit in self.units() {
            bytes.extend([0, 0, 1].iter().chain(&unit));
        }
        bytes.resize(length.max(bytes.len() + LEAST_FILLER), FILLER);
        bytes
    }

    fn units(self) -> Vec<Vec<u8>> {
        let pick = |units: [&[u8]; 3]| units[self.kind as usize].to_vec();
        let at_key = |unit: &[u8]| if self.kind == PictureKind::Key { unit.into() } else { vec![] };
        let user_data = |header: &[u8]| match self.user_bytes {
            0 => vec![],
            // The message's type says "unregistered user data". Its size is written in steps of 255.
            size => {
                let size_field = [vec![0xff; size / 255], vec![(size % 255) as u8]].concat();
                [header, &[5], &size_field, &vec![FILLER; size], &[0x80]].concat()
            }
        };
        let mut units = match self.standard {
            Standard::H264 => vec![
                vec![0x09, 0xf0],
                at_key(&[0x67, 0x42, 0xc0, 0x1e, 0xed, 0x3c, 0x80]),
                at_key(&[0x68, 0xeb]),
                user_data(&[0x06]),
                pick([&[0x65, 0x88], &[0x41, 0x9a], &[0x01, 0x9e]]),
            ],
            Standard::H265 => vec![
                vec![0x46, 0x01, 0x50],
                at_key(&[0x40, 0x01, 0x0c, 0x01]),
                at_key(&[0x42, 0x01, 0x01, 0x01, 0x60]),
                user_data(&[0x4e, 0x01]),
                pick([&[0x26, 0x01, 0xaf], &[0x02, 0x01, 0xd0], &[0x00, 0x01, 0xe0]]),
            ],
            _ => vec![
                at_key(&[0xb3, 0x28, 0x01, 0x68, 0x33, 0xff, 0xff, 0xe0, 0x18]),
                pick([
                    &[0x00, 0x00, 0x0f, 0xff],
                    &[0x00, 0x00, 0x57, 0xff],
                    &[0x00, 0x00, 0x9f, 0xff],
                ]),
                vec![0xb5, 0x8f, 0xff, 0xf3, 0x41, 0x80],
                user_data(&[0xb2]),
                vec![0x01, 0x13],
            ],
        };
        units.retain(|unit| !unit.is_empty());
        units
    }
}
