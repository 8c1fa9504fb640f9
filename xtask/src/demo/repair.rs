//! Stock ZeroMQ to 16 receivers, 80 ms from the source and with 2% loss.

use std::path::Path;

use anyhow::Result;
use testbed::pgm::{PerLoss, Tree};

use crate::markdown;

const MESSAGES: usize = 4000;

pub fn run(weir: &Path) -> Result<()> {
    let row = |name: &str, forwarding| {
        eprintln!("Sending {MESSAGES} messages through {name}");
        let tree = Tree::with_shared_loss(forwarding)?;
        let mut routers = if name == "weir" { tree.start(weir, "")? } else { Vec::new() };
        tree.carry_zeromq(&mut routers, "epgm", MESSAGES, |_| Ok(()))?;
        let PerLoss { naks, repairs } = tree.ratios();
        anyhow::Ok(vec![name.into(), format!("{naks:.2}"), format!("{repairs:.2}")])
    };
    let rows = [row("a Linux bridge", "kernel")?, row("weir", "xdp")?];
    println!("Every receiver has every message. For each lost packet:\n");
    markdown::print(&["through", "NAKs at the source", "repairs on a branch"], rows.into_iter());
    Ok(())
}
