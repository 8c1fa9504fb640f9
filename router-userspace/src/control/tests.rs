use super::report::Report;
use super::request::Reply;

/// The reply of release 0.1.0 to a request for streams. It lacks the fields about cutting and
/// about MPEG-TS.
const RELEASED_STREAMS: &str = r#"{"ok":{"version":1,"streams":[{"source":"10.0.0.2",
    "group":"239.1.1.1","port":5004,"codec":"h264","input":"up0","layers":2,
    "layer_rates_bits":[100,200],"available_layer":2,"previous_hop":null,"requested_layer":null,
    "outputs":[{"interface":"down0","forwarded_layer":1,"next_layer_share":0.5,"rate_bits":200,
    "limited_by":"link","wanted_layer":2,"pin":null,"cap":null,"passed_packets":7,
    "thinned_packets":3}]}]}}"#;

#[test]
fn a_released_daemons_report_is_read_and_written_again_with_only_fields_added() {
    let Ok(Reply::<Report>::Ok(report)) = serde_json::from_str(RELEASED_STREAMS) else {
        panic!("the reply cannot be read");
    };
    let expected = RELEASED_STREAMS
        .replace([' ', '\n'], "")
        .replace(r#""input""#, r#""never_cut":null,"input""#)
        .replace(r#""rate_bits""#, r#""cut":false,"rate_bits""#)
        .replace(":3}]", r#":3,"cut_packets":0}],"programs":[]"#);
    assert_eq!(serde_json::to_string(&Reply::Ok(report)).unwrap(), expected);
}

#[test]
fn a_reply_without_content_is_null() {
    assert_eq!(serde_json::to_string(&Reply::Ok(())).unwrap(), r#"{"ok":null}"#);
}
