//! The memory of a small router, and changing the sizes of its tables.

use std::fs;
use std::net::{Ipv4Addr, SocketAddrV4};

use anyhow::Result;
use rustix::process::Signal;
use testbed::load::{Content, Generator, Pattern};
use testbed::{Bench, Weir, small, wait_until};

use crate::support::{STAR, binary, deliver, loses_nothing, star_config, start};

const GROUP: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::new(239, 5, 5, 5), 4000);

#[test]
fn a_small_router_gives_back_what_its_start_has_taken_and_can_still_change_its_mode() -> Result<()>
{
    let bench = Bench::with(small::BENCH)?;
    let mut weir = Weir::new(&bench, "router", binary(), small::CONFIG)?.without_debugging();
    weir.run()?;
    wait_until("the heap to shrink", || Ok(weir.memory()? < 3_000_000))?;
    let further_cpus = aya::util::nr_cpus().map_err(|(_, error)| error)?.saturating_sub(2) as u64;
    let maps = weir.process()?.map_memory()?;
    assert!((4_000_000..8_000_000 + 500_000 * further_cpus).contains(&maps), "{maps} bytes");
    let (sender, member) = (bench.sender("source", 8)?, bench.member("below", GROUP, None)?);
    fs::write(weir.config(), small::CONFIG.replace("\"auto\"", "\"tc\""))?;
    loses_nothing(&sender, GROUP, &member, || weir.ask("reload").map(drop))?;
    assert_eq!(weir.interface("down0")?["forwarding"], "tc");
    deliver(&sender, GROUP, &member, "still").map(drop)
}

#[test]
fn a_restart_with_larger_tables_keeps_their_entries_and_loses_no_packet() -> Result<()> {
    const STREAMS: u32 = 600;
    let bench = Bench::with(STAR)?;
    let config = |tables: &str| {
        let stream = "{ group = '239.6.0.0/16', layers = 'h264', outputs = ['down1'] }";
        star_config(&format!("tables = {{ {tables} }}\nstream = [{stream}]"))
    };
    let mut weir = start(&bench, "router", &config("streams = 64, routes = 64"))?;
    let group = Ipv4Addr::new(239, 6, 0, 1);
    let pattern =
        Pattern { group, streams: STREAMS, size: 100, burst: 1, content: Content::Layered };
    let play = || Generator::new(&bench, "above")?.send(pattern, 1, || Ok(()));
    wait_until("a full table", || play().and_then(|()| Ok(weir.drops("up0", "table_full")? > 0)))?;
    assert!(weir.show("streams")?.len() < STREAMS as usize);

    let (sender, member) = (bench.sender("above", 8)?, bench.member("left", GROUP, None)?);
    fs::write(weir.config(), config("streams = 1000, ring = '1mb'"))?;
    weir.ask("reload")?;
    assert!(weir.log().contains("until weir is restarted"));
    loses_nothing(&sender, GROUP, &member, || weir.stop(Signal::KILL).and_then(|_| weir.run()))?;
    wait_until("every stream", || {
        play().and_then(|()| Ok(weir.show("streams")?.len() == STREAMS as usize))
    })
}
