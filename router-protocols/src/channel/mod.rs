//! The channels that cross the router, the links that they overload, and admission control.
//!
//! A channel is all that one source sends to one group, whether the config names it or not.

mod admission;
mod overload;
mod registry;
mod traffic;

pub(crate) use self::admission::Kind;
pub use self::admission::{Change, Standing};
pub use self::overload::Overload;
pub use self::registry::Channels;
pub(crate) use self::registry::{Context, Update};
pub use self::traffic::Traffic;
