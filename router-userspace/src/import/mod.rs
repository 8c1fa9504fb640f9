//! Translating the config of igmpproxy or smcroute into weir's.

mod draft;
mod igmpproxy;
mod lines;
mod smcroute;
mod translation;

pub use self::translation::translate;

#[cfg(test)]
mod tests;
