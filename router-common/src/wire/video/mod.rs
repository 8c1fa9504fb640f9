//! Reading RTP payloads and the video in MPEG-TS: what one packet holds, in terms that all video codecs share.

mod bits;
mod codec;
mod content;
pub(crate) mod fec;
mod field;
mod h264;
mod h265;
mod marking;
mod mpeg2;
mod nal;
mod parse;
mod payload_copy;
mod rbsp;
mod reader;
mod scanner;
mod sei;
mod unit;
mod vp8;
mod vp9;

pub use self::codec::Codec;
pub(crate) use self::codec::Codecs;
pub(crate) use self::content::{Flags, OrderField, PayloadInfo, Syntax};
pub(crate) use self::field::Field;
pub(crate) use self::h264::{field_of, find_order_field};
pub(crate) use self::reader::PayloadReader;
pub(crate) use self::scanner::{Cursor, Scanner};
pub(crate) use self::vp8::LONG_PICTURE_ID;
