//! The Debian package, installed, under systemd.

use std::fs;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::path::Path;

use anyhow::Result;
use testbed::{Bench, guest_package, wait_until};

use crate::support::{STAR, failure, loses_nothing, star_config};

const GROUP: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::new(239, 5, 5, 5), 4000);
const CONFIG: &str = "/etc/weir/weir.toml";

#[test]
#[ignore = "installs a package"]
fn the_service_starts_reloads_restarts_and_upgrades_without_a_gap_and_a_purge_leaves_nothing()
-> Result<()> {
    let (install, bench) =
        (format!("dpkg --no-triggers --install {}", guest_package()?.display()), Bench::new()?);
    bench.adopt_guest("router")?;
    STAR.lines().skip(1).try_for_each(|line| bench.script("bench.sh", line))?;
    let run = |line: &str| bench.run("router", line);
    let process = || run("systemctl show --property MainPID --value weir");
    let has_members = || Ok(run("weir show groups").is_ok_and(|it| it.contains("239.5.5.5")));
    run(&install)?;
    let copyright = fs::read_to_string("/usr/share/doc/weir/copyright")?;
    assert!(copyright.contains("Cisco Systems") && copyright.contains("Tokio Contributors"));
    fs::write(CONFIG, star_config(""))?;
    let (sender, member) = (bench.sender("above", 8)?, bench.member("left", GROUP, None)?);
    run("systemctl enable --now weir")?;
    // The service counts as started only once it answers.
    assert!(run("weir show interfaces")?.contains("xdp"));
    loses_nothing(&sender, GROUP, &member, || {
        fs::write(CONFIG, "rate = ")?;
        assert_eq!(
            failure(bench.command("router", "systemctl").args(["reload", "weir"]))?.0,
            Some(1)
        );
        fs::write(CONFIG, star_config("policy = 'stepwise'"))?;
        run("systemctl reload weir")?;
        assert!(run("weir show interfaces --json")?.contains("stepwise"));
        for step in ["systemctl restart weir", &install] {
            let before = process()?;
            run(step)?;
            wait_until("the new daemon", has_members)?;
            assert_ne!(process()?, before, "{step}");
        }
        Ok(())
    })?;
    let log = run("journalctl --unit weir --no-pager")?;
    assert!(log.matches("taken over").count() == 2 && log.matches("WARN").count() == 1, "{log}");
    run("dpkg --no-triggers --purge weir")?;
    let links = run("ip link")?;
    assert!(
        !links.contains("xdp")
            && !links.contains("ALLMULTI")
            && !run("tc qdisc")?.contains("clsact"),
        "{links}"
    );
    for path in
        ["/etc/weir", "/run/weir", "/etc/systemd/system/multi-user.target.wants/weir.service"]
    {
        assert!(!Path::new(path).exists() && !Path::new(path).is_symlink(), "{path}");
    }
    Ok(())
}
