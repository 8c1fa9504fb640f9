//! What the kernel knows about devices, routes and qdiscs.

mod changes;
mod devices;
mod qdiscs;
mod routes;
mod xdp_features;

use anyhow::{Context, Result};
use rtnetlink::Handle;

pub use self::changes::Changes;
pub use self::devices::Device;
pub use self::routes::Route;
pub use self::xdp_features::xdp_features;

pub struct Netlink(Handle);

impl Netlink {
    pub fn connect() -> Result<Self> {
        let (connection, handle, _) = rtnetlink::new_connection().context("cannot open netlink")?;
        tokio::spawn(connection);
        Ok(Self(handle))
    }
}
