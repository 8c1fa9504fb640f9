//! The names and signatures of release 0.1.0 that have since been replaced. Programs written against
//! them keep working. Nothing else in weir uses this module.

use std::convert::Infallible;
use std::net::SocketAddr;

use crate::ordered;

impl ordered::Server {
    #[deprecated(note = "use `serve`, which also says what was wrong with a packet")]
    #[doc(hidden)]
    pub async fn run(
        self,
        mut ignored: impl FnMut(SocketAddr, ordered::Rejected),
    ) -> Result<Infallible, ordered::Error> {
        self.serve(|packet| ignored(packet.from, packet.rejected)).await
    }
}

/// What `layered` no longer defines.
pub(crate) mod old_layered {
    #[deprecated(note = "use `StreamProfile`")]
    #[doc(hidden)]
    pub type Plan = crate::layered::StreamProfile;

    // An alias would not let a program import the variants.
    #[deprecated(note = "use `BadProfile`")]
    #[doc(hidden)]
    pub use crate::layered::BadProfile as BadPlan;
}
