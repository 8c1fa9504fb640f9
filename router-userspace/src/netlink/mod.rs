//! What the kernel knows about devices, routes and qdiscs.

mod changes;
mod connection;
mod devices;
mod qdiscs;
mod routes;
mod xdp_features;

pub use self::changes::Changes;
pub use self::connection::Netlink;
pub use self::devices::Device;
#[cfg(test)]
pub use self::devices::Framing;
pub use self::qdiscs::QdiscSurvey;
pub use self::routes::{Hop, RouteChange, RouteChanges, read_routes};
pub use self::xdp_features::xdp_features;
