//! Starting, failing to start, reloading, upgrading, stopping and detaching.

use std::fs;
use std::io::Read;
use std::net::{Ipv4Addr, SocketAddrV4};

use anyhow::Result;
use router_common::LAYOUT_VERSION;
use router_protocols::frame::{self, Payload, Received};
use router_protocols::membership::{Change, Message, wire};
use rustix::process::Signal;
use testbed::{Bench, Weir, wait_until};

use crate::support::{STAR, binary, failure, loses_nothing, star_config, start};

const GROUP: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::new(239, 5, 5, 5), 4000);

/// Asserts that no program or flag is on the router's devices, and that no pin or mount is left.
fn assert_untouched(bench: &Bench, weir: &Weir<'_>) -> Result<()> {
    let links = bench.run("router", "ip link")?;
    assert!(!links.contains("xdp") && !links.contains("ALLMULTI"), "{links}");
    assert_eq!(fs::read_dir(weir.state_dir()).map_or(0, Iterator::count), 0);
    bench.enter("router", || {
        use aya::programs::{SchedClassifier, TcAttachType};
        for side in [TcAttachType::Ingress, TcAttachType::Egress] {
            assert_eq!(SchedClassifier::query_tcx("up0", side)?.1.len(), 0);
        }
        Ok(())
    })
}

#[test]
fn detach_leaves_the_machine_as_it_was_with_or_without_a_controller() -> Result<()> {
    let bench = Bench::with(STAR)?;
    let mut weir = start(&bench, "router", &star_config(""))?;
    assert!(bench.run("router", "ip link show up0")?.contains("xdp"));
    weir.ask("detach")?;
    assert_untouched(&bench, &weir)?;

    weir.run()?;
    assert!(weir.stop(Signal::TERM)?.success());
    weir.ask("detach")?;
    assert_untouched(&bench, &weir)?;
    weir.ask("detach").map(drop)
}

/// Runs `work` on a router with a stream to `left`. The stream must lose nothing, and the
/// upstream link must hear no leave.
fn goes_unnoticed(work: impl FnOnce(&Bench, &mut Weir<'_>) -> Result<()> + Send) -> Result<()> {
    let bench = Bench::with(STAR)?;
    let mut weir = start(&bench, "router", &star_config(""))?;
    let (sender, member) = (bench.sender("above", 8)?, bench.member("left", GROUP, None)?);
    let mut upstream = bench.capture("above")?;
    loses_nothing(&sender, GROUP, &member, || work(&bench, &mut weir))?;
    let (mut frame, mut changes) = ([0; 2048], Vec::new());
    while let Ok(size) = upstream.read(&mut frame) {
        if let Some(Received { payload: Payload::Membership(bytes), .. }) =
            frame::parse(&frame[..size])
            && let Message::Report(records) = wire::parse(bytes, false)?
        {
            changes.extend(records.iter().map(|record| record.change));
        }
    }
    assert!(
        !changes.is_empty() && changes.iter().all(|&it| it == Change::ToExclude),
        "{changes:?}"
    );
    weir.ask("detach")?;
    assert_untouched(&bench, &weir)
}

fn map_ids(weir: &Weir<'_>) -> Result<Vec<u32>> {
    let layouts =
        fs::read_dir(weir.state_dir().join("bpf"))?.flatten().map(|it| it.path().join("ROUTES"));
    layouts
        .filter(|path| path.exists())
        .map(|path| Ok(aya::maps::MapInfo::from_pin(path)?.id()))
        .collect()
}

#[test]
fn a_kill_and_a_restart_with_the_interfaces_in_another_order_go_unnoticed() -> Result<()> {
    goes_unnoticed(|_, weir| {
        let maps = map_ids(weir)?;
        weir.stop(Signal::KILL)?;
        fs::write(
            weir.config(),
            r#"interface = [{ name = "down0" }, { name = "up0", upstream = true }]"#,
        )?;
        weir.run()?;
        assert!(weir.log().contains("taken over") && map_ids(weir)? == maps);
        wait_until("the member to be found again", || weir.has_members("down0", "239.5.5.5"))
    })
}

#[test]
fn an_upgrade_from_another_layout_goes_unnoticed_and_reads_none_of_its_maps() -> Result<()> {
    goes_unnoticed(|_, weir| {
        let (maps, state) = (map_ids(weir)?, weir.state_dir());
        weir.stop(Signal::TERM)?;
        let record = fs::read_to_string(state.join("attached.json"))?;
        fs::write(
            state.join("attached.json"),
            record.replace(&format!(r#""layout": {LAYOUT_VERSION}"#), r#""layout": 0"#),
        )?;
        fs::rename(state.join(format!("bpf/layout_{LAYOUT_VERSION}")), state.join("bpf/layout_0"))?;
        weir.run()?;
        wait_until("the swap", || Ok(weir.log().contains("have been replaced")))?;
        wait_until("the new programs to forward", || {
            Ok(weir.interface("down0")?["packets"].as_u64() > Some(50))
        })?;
        assert!(map_ids(weir)?.len() == 1 && map_ids(weir)? != maps);
        Ok(())
    })
}

#[test]
fn reloads_go_unnoticed_and_a_bad_one_keeps_the_old_config() -> Result<()> {
    goes_unnoticed(|bench, weir| {
        let two = r#"interface = [{ name = "down0", rate = "7mbit" }, { name = "up0", upstream = true }]"#;
        fs::write(
            weir.config(),
            format!(
                "forwarding = 'tc'
{two}"
            ),
        )?;
        weir.ask("reload")?;
        let down0 = weir.interface("down0")?;
        assert!(down0["forwarding"] == "tc" && weir.has_members("down0", "239.5.5.5")?, "{down0}");
        assert!(!bench.run("router", "ip link show down1")?.contains("ALLMULTI"));
        bench.run("right", "ip link set eth0 mtu 9000")?;
        // The stream would stop if this config were in force even for a moment.
        let denying = star_config("forwarding = 'xdp'")
            .replace("upstream = true", "upstream = true, deny = ['224.0.0.0/4']");
        for (config, cause) in
            [("rate = ", "router.toml:1"), (&denying, "cannot attach XDP to down1")]
        {
            fs::write(weir.config(), config)?;
            let (code, log) = failure(&mut weir.command("reload"))?;
            assert!(
                code == Some(1) && log.contains(cause) && log.contains("old config stays"),
                "{log}"
            );
            assert!(
                weir.show("interfaces")?.len() == 2
                    && !bench.run("router", "ip link")?.contains("xdp")
            );
        }
        fs::write(
            weir.config(),
            format!(
                "forwarding = 'xdp'
policy = 'stepwise'
{two}"
            ),
        )?;
        weir.signal(Signal::HUP)?;
        wait_until("the reload", || Ok(weir.interface("down0")?["policy"] == "stepwise"))?;
        wait_until("its rate", || Ok(weir.interface("down0")?["rate_bits"] == 7_000_000))?;
        assert!(bench.run("router", "ip link show up0")?.contains("xdp"));
        Ok(())
    })
}

#[test]
fn a_second_controller_and_another_user_are_refused() -> Result<()> {
    let bench = Bench::with(STAR)?;
    let weir = start(&bench, "router", &star_config(""))?;
    let (code, message) = failure(&mut weir.run_command())?;
    assert!(code == Some(1) && message.contains("another weir is running"), "{message}");
    let as_nobody = || {
        rustix::thread::set_thread_uid(rustix::process::Uid::from_raw(65_534))?;
        Ok(std::os::unix::net::UnixStream::connect(weir.state_dir().join("control.sock")).map(drop))
    };
    for directory in weir.state_dir().ancestors().take(2) {
        fs::set_permissions(directory, std::os::unix::fs::PermissionsExt::from_mode(0o755))?;
    }
    assert_eq!(
        bench.enter("router", as_nobody)?.map_err(|it| it.kind()),
        Err(std::io::ErrorKind::PermissionDenied)
    );
    weir.show("interfaces").map(drop)
}

#[test]
fn a_failure_on_the_last_interface_undoes_the_first() -> Result<()> {
    let bench = Bench::with(STAR)?;
    bench.run("right", "ip link set eth0 mtu 9000")?;
    let weir = Weir::new(&bench, "router", binary(), &star_config(r#"forwarding = "xdp""#))?;
    let (code, message) = failure(&mut weir.run_command())?;
    assert!(code == Some(1) && message.contains("cannot attach XDP to down1"), "{message}");
    assert_untouched(&bench, &weir)
}

#[test]
fn missing_privileges_are_explained_and_nothing_is_attached() -> Result<()> {
    let bench = Bench::with(STAR)?;
    let weir = Weir::new(&bench, "router", binary(), &star_config(""))?;
    let mut command = bench.command("router", "setpriv");
    command.arg("--bounding-set=-all").arg("--inh-caps=-all").arg(binary());
    command.arg("run").arg("--config").arg(weir.config()).arg("--state-dir").arg(weir.state_dir());
    let (code, message) = failure(&mut command)?;
    assert!(
        code == Some(1) && message.contains("CAP_NET_ADMIN") && message.contains("sudo"),
        "{message}"
    );
    assert_untouched(&bench, &weir)
}
