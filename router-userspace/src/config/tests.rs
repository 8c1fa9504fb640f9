use std::net::Ipv4Addr;
use std::time::Duration;

use router_common::units::Rate;
use router_protocols::link::Buffer;

use router_protocols::membership::Filter;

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
        config.memberships(|_| &[]).static_joins,
        [([239, 1, 1, 1].into(), Filter::EVERYTHING)].into()
    );
}
