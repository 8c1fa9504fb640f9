//! `weir import`, on the files that Debian's packages ship.

use std::process::Command;

use anyhow::Result;
use testbed::{Bench, Process, unpacked};

use crate::reach::{assert_reach, join};
use crate::support::{binary, start};

const NODES: [&str; 3] = ["a", "b", "c"];
/// A router with the interfaces that both files name.
const BENCH: &str = "
    link router:eth0=172.16.0.1/24 a:eth0=172.16.0.2/24
    link router:eth1=172.16.1.1/24 b:eth0=172.16.1.2/24
    link router:eth2=172.16.2.1/24 c:eth0=172.16.2.2/24";

/// Imports the file at `path` of a Debian package. Returns the config, and the log.
fn import(package: &str, path: &str) -> Result<(String, String)> {
    let mut process =
        Process::start(Command::new(binary()).arg("import").arg(unpacked(package)?.join(path)))?;
    Ok((process.finish()?, process.stderr()))
}

#[test]
fn debians_igmpproxy_conf_makes_a_proxy_for_its_altnets() -> Result<()> {
    let (config, log) = import("igmpproxy", "etc/igmpproxy.conf")?;
    assert_eq!(log, "");
    let bench = Bench::with(BENCH)?;
    let _members = [join(&bench, "b", "239.1.1.1 232.1.1.1")?, join(&bench, "c", "239.1.1.1")?];
    let _weir = start(&bench, "router", &config)?;
    let flows = [
        ("a", "172.16.0.2", "239.1.1.1", 8, "b"),
        ("a", "10.1.2.3", "232.1.1.1", 8, "b"),
        ("a", "192.168.1.3", "239.1.1.1", 8, ""),
        ("a", "172.16.0.2", "239.2.2.2", 8, ""),
        ("b", "172.16.1.2", "239.1.1.1", 8, ""),
    ];
    assert_reach(&bench, &NODES, &flows)
}

#[test]
fn debians_smcroute_conf_makes_its_static_routes_and_nothing_else() -> Result<()> {
    let (config, log) = import("smcroute", "usr/share/doc/smcroute/examples/smcroute.conf")?;
    assert!(
        log.lines().count() == 1 && log.contains("`include /etc/smcroute.d/*.conf`: no file"),
        "{log}"
    );
    let bench = Bench::with(BENCH)?;
    let (isp, _member) =
        (crate::reach::Listener::on(&bench, "a")?, join(&bench, "b", "239.1.1.1")?);
    let _weir = start(&bench, "router", &config)?;
    let flows = [
        ("a", "192.168.1.42", "225.1.2.3", 8, "b c"),
        ("a", "192.168.1.43", "225.1.2.3", 8, ""),
        ("a", "172.16.0.2", "225.3.2.1", 5, "b"),
        ("a", "172.16.0.2", "225.0.0.77", 8, "b c"),
        ("a", "172.16.0.2", "239.1.1.1", 8, ""),
        ("b", "172.16.1.2", "225.3.2.1", 20, ""),
    ];
    assert_reach(&bench, &NODES, &flows)?;
    let joins = isp.joins();
    assert!(
        joins.len() == 258 && joins.contains("225.1.2.3") && joins.contains("225.0.0.255"),
        "{joins:?}"
    );
    Ok(())
}
