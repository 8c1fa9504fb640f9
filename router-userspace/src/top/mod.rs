//! `weir top`: a live view of links, streams and repairs.

mod model;
mod screen;
mod view;

pub use self::screen::Screen;
