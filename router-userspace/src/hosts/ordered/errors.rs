//! What both commands say about a wrong server name or an unreadable packet.

use anyhow::{Context, Result};
use router_hosts::ParseError;
use router_hosts::ordered::Group;

use crate::config::values;

/// The index of the server called `name`.
pub fn find(group: &Group, name: &str) -> Result<usize> {
    let names = group.sites().iter().map(|site| site.name.as_str());
    let index = names.clone().position(|known| known == name);
    index.with_context(|| format!("no server is named {name:?}; {}", values::choices(name, names)))
}

/// The text to add to a message for `error`, in brackets; nothing if there is no error.
pub fn detail(error: Option<ParseError>) -> String {
    error.map(|error| format!(" ({error})")).unwrap_or_default()
}
