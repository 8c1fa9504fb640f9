//! The route netlink socket through which weir asks the kernel.

use anyhow::{Context, Result};
use rtnetlink::Handle;

/// A connection to route netlink. The modules beside this one each add their requests to it.
pub struct Netlink {
    pub(super) handle: Handle,
}

impl Netlink {
    pub fn connect() -> Result<Self> {
        let (connection, handle, _) = rtnetlink::new_connection().context("cannot open netlink")?;
        tokio::spawn(connection);
        Ok(Self { handle })
    }
}
