//! `weir check` and `weir show`, and the exit codes.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::process::Command;

use anyhow::Result;
use testbed::video_job::{self, GROUP};
use testbed::{Bench, output, wait_until};

use crate::support::{STAR, binary, failure, star_config, start};

#[test]
fn check_accepts_the_sample_and_places_a_mistake() -> Result<()> {
    let directory = tempfile::tempdir()?;
    let (path, sample) = (directory.path().join("weir.toml"), include_str!("../docs/weir.toml"));
    let mut check = Command::new(binary());
    check.args(["check", "--config"]).arg(&path);
    let (code, message) = failure(&mut check)?;
    assert!(code == Some(1) && message.contains("cannot read"), "{message}");

    std::fs::write(&path, sample)?;
    assert!(
        output(&mut check)?.contains("interface down0: downstream, rate 1100kbit, buffer 500ms")
    );

    std::fs::write(&path, sample.replace("1100kbit", "\\u001b[2J"))?;
    let (code, message) = failure(&mut check)?;
    assert!(
        code == Some(1) && message.contains("weir.toml:9: ") && !message.contains('\x1b'),
        "{message}"
    );
    Ok(())
}

#[test]
fn bad_usage_exits_with_2_and_a_missing_router_with_1() -> Result<()> {
    let directory = tempfile::tempdir()?;
    let run = |words: &str| {
        failure(
            Command::new(binary()).args(words.split(' ')).arg("--state-dir").arg(directory.path()),
        )
    };
    for words in
        ["show nothing", "run", "set rate down0 5mbps", "set layer down0 239.1.1.1 --pin 9"]
    {
        assert_eq!(run(words)?.0, Some(2), "{words}");
    }
    let (code, message) = run("show streams")?;
    assert!(code == Some(1) && message.contains("no weir is running"), "{message}");
    Ok(())
}

#[test]
fn every_topic_shows_live_state_as_a_table_and_as_json() -> Result<()> {
    let bench = video_job::bench("routed", 1100)?;
    let weir = start(&bench, "router", &video_job::config("h264", 1100))?;
    let (_member, sender) = (bench.member("narrow", GROUP, None)?, bench.sender("source", 8)?);
    bench.sender("source", 1)?.send_to(b"short-lived", GROUP)?;
    wait_until("the stream", || {
        sender.send_to(&[0x80, 96, 0, 1, 0, 0, 0, 1, 0, 0, 0, 1, 0x65, 0], GROUP)?;
        Ok(!weir.output("239.1.1.1", "down0")?.is_null())
    })?;
    for (topic, row) in [
        ("interfaces", "down0 downstream up xdp 1100kbit"),
        ("groups", "down0 239.1.1.1 any igmpv3 10.0.1.2"),
        ("streams", "10.0.0.2 239.1.1.1:5004 h264 down0 1/1"),
        ("drops", "up0 ttl 1 53"),
        ("maps", "ROUTES * > 239.1.1.1 outputs=down0"),
        ("maps", "LIMITS 10.0.0.2 > 239.1.1.1:5004 at down0 layer=8"),
    ] {
        let table = weir.ask(&format!("show {topic}"))?;
        assert!(table.split_whitespace().collect::<Vec<_>>().join(" ").contains(row), "{table}");
        assert!(!weir.show(topic)?.is_empty());
    }
    Ok(())
}

#[test]
fn the_control_socket_refuses_junk_and_keeps_working() -> Result<()> {
    let bench = Bench::with(STAR)?;
    let weir = start(&bench, "router", &star_config(""))?;
    let too_long = "x".repeat(4096);
    for (request, complaint) in [
        (too_long.as_str(), "at most 4096 bytes"),
        ("{\"version\":2,\"request\":\"detach\"}\n", "speaks version 1"),
        ("{\"version\":1,\"request\":\"dance\"}\n", "does not know"),
    ] {
        let (mut socket, mut reply) =
            (UnixStream::connect(weir.state_dir().join("control.sock"))?, String::new());
        socket.write_all(request.as_bytes())?;
        socket.read_to_string(&mut reply)?;
        assert!(reply.contains(complaint), "{reply}");
    }
    assert_eq!(weir.show("interfaces")?.len(), 3);
    Ok(())
}
