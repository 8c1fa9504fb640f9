//! Keeps the map of reverse paths in step with the unicast routes.
//!
//! A router may have millions of routes, so none of this work is done in the control loop. A thread follows
//! the kernel's announcements, and rewrites only the entries inside the prefix that has changed.

mod follower;
mod sides;
mod table;

pub use self::follower::ReversePaths;
pub use self::sides::Sides;

#[cfg(test)]
mod tests;
