//! Running one scenario through a plain bridge, as its control, and through weir.

use anyhow::{Context, Result};
use testbed::Weir;
use testbed::pgm::Tree;

use crate::support::binary;

/// What a scenario has come to through a plain bridge, and through weir in two of its modes.
#[derive(Debug)]
pub struct Outcomes<T> {
    pub bridge: T,
    pub xdp: T,
    pub kernel: T,
}

impl<T: std::fmt::Debug> Outcomes<T> {
    /// Runs `scenario` on three trees with one router and this many `leaves`. `more` ends weir's config.
    pub fn of(
        leaves: usize,
        more: &str,
        scenario: impl Fn(&Tree, &mut [Weir<'_>]) -> Result<T>,
    ) -> Result<Self> {
        let through_weir = |forwarding| {
            let tree = Tree::new(forwarding, 1, leaves)?;
            scenario(&tree, &mut tree.start(binary(), more)?).context(forwarding)
        };
        let outcomes = Self {
            bridge: scenario(&Tree::new("kernel", 1, leaves)?, &mut []).context("bridge")?,
            xdp: through_weir("xdp")?,
            kernel: through_weir("kernel")?,
        };
        println!("{outcomes:?}");
        Ok(outcomes)
    }

    /// Checks that the bridge and weir have all come to `expected`.
    pub fn assert_all(&self, expected: &T)
    where
        T: PartialEq,
    {
        assert_eq!([&self.bridge, &self.xdp, &self.kernel], [expected; 3]);
    }

    /// Checks that weir has done at least as well as the bridge.
    pub fn assert_no_harm(&self)
    where
        T: PartialOrd,
    {
        assert!(self.xdp >= self.bridge && self.kernel >= self.bridge, "{self:?}");
    }
}
