//! A small router, such as a home gateway: two interfaces, and every mechanism.

/// The commands that build its bench.
pub const BENCH: &str = "link router:up0=10.0.0.1/24 source:eth0=10.0.0.2/24
    link router:down0=10.0.1.1/24 below:eth0=10.0.1.2/24";

/// Its config, which is the manual's sample.
pub const CONFIG: &str = include_str!("../../docs/weir.toml");
