use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use router_common::repair::Protocol;
use router_common::units::Rate;
use router_protocols::link::Buffer;

use router_protocols::membership::Filter;

use super::stream::Role;
use super::*;

const SAMPLE: &str = include_str!("../../../docs/weir.toml");

#[test]
fn the_sample_is_read_the_same_however_it_was_saved_or_spelled() {
    let config = Config::from_text(SAMPLE).unwrap();
    let link = config.interfaces[1].link;
    assert_eq!(link.rate, Some(Rate::kbit(1100)));
    assert_eq!(link.buffer, Some(Buffer::Time(Duration::from_millis(500))));
    let utf16 = format!("\u{feff}{SAMPLE}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let texts = [
        format!("\u{feff}{SAMPLE}"),
        SAMPLE.replace('\n', "\r\n"),
        SAMPLE.replace("1100kbit", "1.1 Mbit/s").replace("500ms", "0.5 s"),
        SAMPLE.replace("\"h264\"", "\"H.264\"").replace("5004", "\"5004\""),
        SAMPLE.replace("# protocol = \"rist\"", "protocol = 'PGM'"),
    ];
    for bytes in texts.map(String::into_bytes).into_iter().chain([utf16]) {
        let source = Source::decode("weir.toml".into(), &bytes).unwrap();
        assert_eq!(Config::parse(&source, &Placement::new()).unwrap().summary(), config.summary());
    }
}

#[test]
fn mistakes_name_the_file_the_line_and_the_cure() {
    for (right, wrong, cure) in [
        ("rate =", "rat =", "did you mean `rate`?"),
        ("1100kbit", "10 Mbps", "write \"10mbit\" for bits, or \"80mbit\" for bytes"),
        ("\"1100kbit\"", "1100", "write it like \"1100kbit\""),
        ("1100kbit", "0kbit", "use 1kbit to 1000gbit"),
        ("\"500ms\"", "\"lots\"", "packets (\"20p\")"),
        ("\"h264\"", "\"av1\"", "use one of: h264, h265, vp8, vp9, frame-marking"),
        ("\"h264\"", "\"mpeg2\"", "did you mean `mpeg-ts`?"),
        ("\"auto\"", "“auto”", "use straight quotes"),
        ("239.1.1.1", "10.1.1.1", "use 224.0.1.0 to 239.255.255.255"),
        ("239.1.1.1", "239.1.1.1/16", "write 239.1.0.0/16 or 239.1.1.1"),
        ("5004", "70000", "from 1 to 65535"),
        ("name = \"down0\"", "name = \"up0\"", "merge the two tables"),
        ("# outputs = [\"down0\"]", "outputs = [\"down1\"]", "did you mean `down0`?"),
        ("\"60%\"", "0.6", "write whole percent"),
        ("[[stream]]", "[stream]", "double brackets"),
        ("# protocol = \"rist\"", "protocol = \"rits\"", "did you mean `rist`?"),
        ("# protocol = \"rist\"", "protocol = \"srt\"", "pgm, rist"),
    ] {
        let line = SAMPLE.lines().position(|line| line.contains(right)).unwrap() + 1;
        let error = Config::from_text(&SAMPLE.replacen(right, wrong, 1)).unwrap_err().to_string();
        assert!(
            error.starts_with(&format!("weir.toml:{line}: ")) && error.contains(cure),
            "{error}"
        );
    }
}

#[test]
fn rist_needs_an_even_port_that_no_table_gives_to_pgm() {
    let read = |tables: &str| {
        Config::from_text(&format!("interface = [{{ name = 'a' }}]\nreliable = [{tables}]"))
    };
    let (rist, pgm) = ("{ group = '239.3.3.3', protocol = 'rist'", "{ group = '239.3.3.3'");
    for (tables, cure) in [
        (format!("{rist} }}"), "add the even port"),
        (format!("{rist}, port = 5007 }}"), "name the data's, such as 5006"),
        (
            format!("{pgm}, port = 5004 }}, {rist}, port = 5004 }}"),
            "another `protocol`; remove one",
        ),
    ] {
        let error = read(&tables).unwrap_err().to_string();
        assert!(error.starts_with("weir.toml:2: ") && error.contains(cure), "{error}");
    }
    let both = read(&format!("{pgm}, port = 5555 }}, {rist}, port = 5004 }}")).unwrap();
    let roles: Vec<_> = both.streams.iter().map(|it| it.role).collect();
    assert_eq!(roles, [Protocol::Pgm, Protocol::Rist].map(Role::Reliable));
}

#[test]
fn the_most_specific_stream_wins_and_static_outputs_add_up() {
    let config = Config::from_text(
        r#"
        interface = [{ name = "a" }, { name = "b" }]
        stream = [
            { group = "239.0.0.0/8", layers = "h264", outputs = ["a"] },
            { group = "239.1.1.1", port = 6000, layers = "h265" },
            { group = "239.1.1.1", port = 6000, source = "10.1.0.0/16", layers = "vp8", outputs = ["b"] },
        ]"#,
    )
    .unwrap();
    let rules = config.rules[&"239.1.1.1/32".parse().unwrap()];
    let (near, far) = (Ipv4Addr::new(10, 1, 2, 3).into(), Ipv4Addr::new(10, 2, 2, 3).into());
    let codec = |source, port| rules.classifier(source, port).unwrap().codec().unwrap().name();
    assert_eq!(
        [codec(&near, 6000), codec(&far, 6000), codec(&near, 7000)],
        ["vp8", "h265", "h264"]
    );
    assert_eq!([rules.outputs(&near), rules.outputs(&far)], [Outputs(0b11), Outputs(0b01)]);
    assert_eq!(
        config.memberships(&Subnets::new()).static_joins,
        [([239, 1, 1, 1].into(), Filter::EVERYTHING)].into()
    );
}

/// A config with the interfaces `up`, `lan` and `wifi`, which have these further keys, and these streams.
fn gateway([up, lan, wifi]: [&str; 3], streams: &str) -> Result<Config> {
    Config::from_text(&format!(
        "stream = [{streams}]
        [[interface]]\nname = 'up'\nupstream = true\n{up}
        [[interface]]\nname = 'lan'\n{lan}
        [[interface]]\nname = 'wifi'\n{wifi}"
    ))
}

/// The interfaces by which `group` may not enter and may not leave, as bits.
fn closed(config: &Config, group: &str) -> [u64; 2] {
    let rules = config.rules_of(group.parse::<IpAddr>().unwrap().into());
    rules.map_or([0; 2], |it| [it.boundary.closed_inputs.0, it.boundary.closed_outputs.0])
}

#[test]
fn the_longest_prefix_of_allow_and_deny_decides_and_allow_denies_all_else() {
    let up = "allow = ['239.0.0.0/8', '239.9.9.9']\ndeny = ['239.9.0.0/16']";
    let config =
        gateway([up, "deny = ['239.1.1.0/24']", ""], "{ group = '239.9.1.1', layers = 'auto' }")
            .unwrap();
    for (group, interfaces) in [
        ("239.2.2.2", 0b000),
        ("239.9.1.1", 0b001),
        ("239.9.9.9", 0b000),
        ("239.1.1.1", 0b010),
        ("232.1.1.1", 0b001),
        ("ff3e::1", 0b001),
    ] {
        assert_eq!(closed(&config, group), [interfaces; 2], "{group}");
    }
}

#[test]
fn ssdp_stays_on_its_link_unless_the_config_names_exactly_its_group() {
    const SSDP: &str = "239.255.255.250";
    let (wide, exact) = ("allow = ['239.0.0.0/8']", "allow = ['224.0.0.0/4', '239.255.255.250']");
    let config =
        gateway([wide, "", ""], "{ group = '239.255.0.0/16', outputs = ['lan'] }").unwrap();
    for group in [SSDP, "ff05::c", "ff08::c", "ff0e::c"] {
        assert_eq!(closed(&config, group), [0b111; 2], "{group}");
    }
    assert_eq!(closed(&config, "239.255.255.251"), [0; 2]);
    assert_eq!(closed(&gateway(["", exact, exact], "").unwrap(), SSDP), [0b001; 2]);
    let route = format!("{{ group = '{SSDP}', input = 'lan', outputs = ['wifi'] }}");
    assert_eq!(closed(&gateway([""; 3], &route).unwrap(), SSDP), [0b101, 0b011]);
}

#[test]
fn static_joins_cover_prefixes_when_asked_and_follow_their_input() {
    let streams = "{ group = '239.1.1.0/31', source = '10.0.0.8/31', input = 'up', join = true },
        { group = '239.2.2.2', outputs = ['lan'], join = false },
        { group = '239.3.3.3', outputs = ['lan'], input = 'wifi' },
        { group = '239.4.4.4', join = true }";
    let links = gateway([""; 3], streams).unwrap().memberships(&Subnets::new());
    assert_eq!(links.static_joins, [([239, 4, 4, 4].into(), Filter::EVERYTHING)].into());
    let sources = Filter::Include([8, 9].map(|it| [10, 0, 0, it].into()).into());
    let bound: Vec<_> = links.settings.values().flat_map(|it| it.static_joins.clone()).collect();
    assert_eq!(bound, [0, 1].map(|it| ([239, 1, 1, it].into(), sources.clone())));
}

#[test]
fn mistakes_in_a_gateways_keys_name_their_cure() {
    for (up, lan, stream, cure) in [
        ("igmp_version = 4", "", "", "use 1, 2 or 3"),
        ("mld_version = 3", "", "", "use 1 or 2"),
        ("", "ttl_threshold = 0", "", "from 1 to 255"),
        ("", "leave_time = '100ms'", "", "use 250ms to 60s"),
        ("", "query_interval = '5s'\nresponse_time = '5s'", "", "use less than 5s"),
        ("leave_time = '2s'", "", "", "leaves are heard downstream"),
        ("membership = false", "", "", "remove this or `upstream`"),
        ("allow = ['239.1.1.1']\ndeny = ['239.1.1.1']", "", "", "keep it in one list"),
        ("allow = ['10.0.0.0/8']", "", "", "no group that routers forward"),
        ("allow = '239.1.1.1'", "", "", "in square brackets"),
        ("sources = ['239.0.0.0/8']", "", "", "is a group"),
        ("", "", "{ group = '239.1.1.1', input = 'lan', join = true }", "`upstream = true`"),
        ("", "", "{ group = '239.1.1.1', input = 'lan', outputs = ['lan'] }", "out of `outputs`"),
        ("", "", "{ group = '239.1.1.1', input = 'up', layers = 'auto' }", "goes with `outputs`"),
        ("", "", "{ group = '239.0.0.0/8', join = true }", "use longer prefixes"),
        (
            "",
            "",
            "{ group = 'ff3e::/16', source = 'fd00::/8', join = true }",
            "use longer prefixes",
        ),
    ] {
        let error = gateway([up, lan, ""], stream).unwrap_err().to_string();
        assert!(error.starts_with("weir.toml:") && error.contains(cure), "{error}");
    }
}

#[test]
fn tables_grow_with_the_interfaces_up_to_the_limits_of_the_manual_and_can_be_raised() {
    let tables = |interfaces: usize, rest: &str| {
        let names =
            (0..interfaces).map(|it| format!("{{ name = 'eth{it}', upstream = {} }}", it == 0));
        let text = format!("interface = [{}]\n{rest}", names.collect::<Vec<_>>().join(", "));
        Config::from_text(&text).map(|it| it.tables).map_err(|it| it.to_string())
    };
    let reliable = "reliable = [{ group = '239.1.1.1' }]";
    let sizes = |it: Tables| {
        [
            it.routes,
            it.streams,
            it.gates(),
            it.admissions(),
            it.branches(),
            it.repairs,
            it.ring_bytes >> 10,
        ]
    };
    assert_eq!(tables(2, "").map(sizes), Ok([32_768, 16_384, 16_384, 16_384, 4096, 8192, 256]));
    assert_eq!(
        tables(64, reliable).map(sizes),
        Ok([65_536, 16_384, 131_072, 65_536, 65_536, 65_536, 8192])
    );
    let raised =
        tables(3, "tables = { streams = 100_000, repairs = '70000', ring = '3mb' }").unwrap();
    assert_eq!([raised.gates(), raised.repairs, raised.ring_bytes], [200_000, 70_000, 4 << 20]);
    for (wrong, cure) in [
        ("streams = 0", "from 64 to 1048576"),
        ("routes = 1e9", "from 64 to 1048576"),
        ("repairs = 100", "from 8192 to 1048576"),
        ("ring = 4096", "from \"64kb\""),
        ("stream = 100", "did you mean `streams`?"),
    ] {
        let error = tables(2, &format!("[tables]\n{wrong}")).unwrap_err();
        assert!(error.contains(cure), "{error}");
    }
}
