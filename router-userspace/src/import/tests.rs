use std::fs;
use std::net::Ipv4Addr;

use anyhow::Result;
use router_protocols::controller::Port;

use super::translate;
use crate::config::Config;
use crate::netlink::{Device, Framing};

/// Imports the first of `files` on a machine with `eth0`, `eth1` and `wlan0`. Returns the lines of
/// `weir check` about the result, and the remarks without the directory's name.
fn import(files: &[(&str, &[u8])]) -> Result<(Vec<String>, Vec<String>)> {
    let directory = tempfile::tempdir()?;
    files.iter().try_for_each(|(name, bytes)| fs::write(directory.path().join(name), bytes))?;
    let port = Port { ipv4: Some(Ipv4Addr::LOCALHOST), ..Port::default() };
    let device = |name: &str| Device {
        name: name.into(),
        framing: Some(Framing::Ethernet),
        port,
        ..Device::default()
    };
    let translation =
        translate(&directory.path().join(files[0].0), &["eth0", "eth1", "wlan0"].map(device))?;
    assert!(translation.remarks.iter().all(|remark| translation.config.contains(remark)));
    let summary = Config::from_text(&translation.config)?.summary();
    let prefix = format!("{}/", directory.path().display());
    let remarks = translation.remarks.iter().map(|remark| remark.replace(&prefix, ""));
    Ok((summary.lines().skip(1).map(Into::into).collect(), remarks.collect()))
}

fn import_text(text: &str) -> Result<(Vec<String>, Vec<String>)> {
    import(&[("conf", text.as_bytes())])
}

/// Asserts that there is one remark for each of `expected`, which has its line's number and a few of its words.
fn assert_remarks(remarks: &[String], expected: &[(u32, &str)]) {
    assert_eq!(remarks.len(), expected.len(), "{remarks:#?}");
    for (number, words) in expected {
        let place = format!("conf:{number}: ");
        assert!(
            remarks.iter().any(|it| it.starts_with(&place) && it.contains(words)),
            "{words}: {remarks:#?}"
        );
    }
}

const PROXY: &str = "# f\u{fc}r IPTV
quickleave
phyint eth0.4 upstream ratelimit 0 threshold 1
    altnet 213.75.0.0/16   # the platform
    altnet
        10.1.2.3/8
phyint br-lan downstream threshold 4
phyint eth2 disabled
phyint eth3
";

#[test]
fn an_igmpproxy_config_is_read_the_same_however_it_was_saved() {
    let latin1: Vec<u8> = PROXY.chars().map(|c| c as u8).collect();
    let utf16 = format!("\u{feff}{PROXY}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let texts = [
        PROXY.into(),
        PROXY.replace('\n', "\r\n"),
        PROXY.replace(' ', "\u{a0}"),
        PROXY.replace("phyint", "Phyint"),
    ];
    for bytes in texts.map(String::into_bytes).into_iter().chain([latin1, utf16]) {
        let (summary, remarks) = import(&[("conf", &bytes)]).unwrap();
        assert_eq!(
            summary,
            [
                "interface eth0.4: upstream, allows 224.0.0.0/4, sources connected 213.75.0.0/16 10.0.0.0/8",
                "interface br-lan: downstream, IGMPv2, allows 224.0.0.0/4, sources none, TTL above 4",
            ]
        );
        assert_remarks(&remarks, &[]);
    }
}

#[test]
fn the_last_entry_of_a_list_that_matches_decides() {
    for (entries, lists) in [
        ("whitelist 239.0.0.0/8 blacklist 239.1.0.0/16", "allows 239.0.0.0/8, denies 239.1.0.0/16"),
        ("blacklist 239.1.0.0/16 whitelist 239.0.0.0/8", "allows 239.0.0.0/8"),
        ("whitelist 239.1.1.1 blacklist 0.0.0.0/0", "allows none"),
        ("blacklist 239.1.1.1/32", "allows 224.0.0.0/4, denies 239.1.1.1"),
        ("whitelist 239.1.1.1/8", "allows none"),
    ] {
        let (summary, _) = import_text(&format!("phyint eth0 upstream {entries}")).unwrap();
        assert_eq!(summary, [format!("interface eth0: upstream, {lists}, sources connected")]);
    }
}

#[test]
fn each_line_of_igmpproxy_without_a_counterpart_is_named() {
    let (summary, remarks) = import_text(
        "user nobody\nchroot /var/empty\nhashtablesize 64\nrescanvif\ndefaultdown
        phyint eth0 upstream ratelimit 500\naltnet 224.0.0.0/4\nfrobnicate \u{1b}[2J
        phyint eth1\naltnet 192.168.9.0/24",
    )
    .unwrap();
    let names: Vec<_> = summary.iter().filter_map(|it| it.split(',').next()).collect();
    assert_eq!(
        names,
        ["interface eth0: upstream", "interface eth1: downstream", "interface wlan0: downstream"]
    );
    assert!(summary[1].contains("leave time 2s") && !remarks.concat().contains('\u{1b}'));
    assert_remarks(
        &remarks,
        &[
            (1, "confines"),
            (2, "confines"),
            (3, "sizes"),
            (5, "added: wlan0"),
            (6, "set `rate`"),
            (7, "names senders"),
            (8, "`frobnicate`"),
            (10, "not needed"),
        ],
    );
}

#[test]
fn smcroutes_routes_are_bound_to_their_inputs_and_only_its_mgroups_are_joined() {
    let main = b"phyint eth1 enable mrdisc ttl-threshold 3\nphyint eth2 disable
        mgroup from eth0 source 10.0.0.2 group 232.1.1.1
        mroute from eth0 source 10.0.0.2 group 232.1.1.1 to eth1 eth2
        ssmgroup from eth0 group ff3e::8/127
        mroute from eth1 group 239.1.0.0/16 to eth+
        mroute from eth1 group 239.1.1.1 to wlan0
        mroute from eth1 source 10.0.1.2 group 239.1.1.1 to wlan0
        mroute from eth1 group 224.0.0.251 to wlan0
        include *.part\ninclude none/*";
    let part = b"include conf\nmroute from eth0 source 10.0.0.2 group 232.1.1.1 to wlan0";
    let (summary, mut remarks) = import(&[("conf", main), ("a.part", part)]).unwrap();
    assert_eq!(
        summary,
        [
            "interface eth1: downstream, no IGMP or MLD, sources none, TTL above 3",
            "interface eth0: upstream, sources none",
            "interface wlan0: downstream, no IGMP or MLD, sources none",
            "stream 232.1.1.1/32: 10.0.0.2/32, any port, no layers, from eth0, always to eth1, always to wlan0, joined",
            "stream 239.1.0.0/16: any source, any port, no layers, from eth1, always to eth0, not joined",
            "stream 239.1.1.1/32: 10.0.1.2/32, any port, no layers, from eth1, always to wlan0, not joined",
            "stream ff3e::8/127: any source, any port, no layers, from eth0, joined",
        ]
    );
    assert_eq!(
        remarks
            .extract_if(.., |it| it.starts_with("a.part:1: ") && it.contains("read already"))
            .count(),
        1
    );
    assert_remarks(
        &remarks,
        &[
            (1, "`mrdisc`"),
            (4, "eth2 is disabled"),
            (6, "no wildcards"),
            (6, "eth2 is disabled"),
            (6, "back to its input"),
            (7, "never uses"),
            (9, "of one link"),
            (11, "no file"),
        ],
    );
}

#[test]
fn a_mistake_names_its_line_and_a_wrong_file_says_so() {
    for (text, words) in [
        (
            "phyint eth0 upstream\naltnet 10.0.0.300/8",
            "conf:2: `altnet 10.0.0.300/8`: \"10.0.0.300/8\" is not",
        ),
        ("phyint eth0 upstream threshold", "`threshold` has no value"),
        ("altnet 10.0.0.0/8", "put a `phyint` before it"),
        ("phyint eth0 upstream\nphyint eth0 downstream", "conf:2: "),
        ("phyint eth0 disabled", "enables no interface"),
        ("mroute from eth0 group 239.1.1.1", "a part is missing"),
        ("mroute from eth0 sorce 10.0.0.2 group 239.1.1.1 to eth1", "`sorce` has no meaning"),
        ("mgroup from eth0 source fd00::1 group 239.1.1.1", "of the same family"),
        ("[[interface]]\nname = 'eth0'\nupstream = true", "a config of weir already"),
        ("", "has no directive"),
    ] {
        let error = format!("{:#}", import_text(text).unwrap_err());
        assert!(error.contains(words), "{error}");
    }
}

#[test]
fn an_interfaces_name_stays_text() {
    let (summary, _) = import_text(r#"phyint a"\'b=[ upstream"#).unwrap();
    assert!(summary[0].starts_with(r#"interface a"\'b=[: upstream"#));
}
