//! `cargo xtask package`: a Debian package.

mod deb;
mod licences;

pub use self::deb::{build, run};
