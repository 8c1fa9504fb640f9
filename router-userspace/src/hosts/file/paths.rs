//! Paths in the log.

use std::path::Path;

use router_hosts::file::Omissions;
use tracing::warn;

use crate::terminal;

/// `path` on one line, in a form that cannot steer a terminal.
pub fn shown(path: &Path) -> String {
    terminal::harmless(&path.to_string_lossy()).replace('\n', "\\n")
}

pub fn warn_of(Omissions { named, more, .. }: &Omissions) {
    for (path, reason) in named {
        warn!("{} is left out, since {reason}", shown(path));
    }
    if *more > 0 {
        warn!("{more} more are left out");
    }
}
