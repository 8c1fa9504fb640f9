//! Guessing what a stream holds from the first bytes of its packets.

use router_common::layered::{Classifier, Codec};
use router_common::wire::mpegts::{RTP_TYPE, SYNC};

/// No guess is made from fewer packets than this, so that a few odd ones decide nothing.
const LEAST_SAMPLES: usize = 4;

/// What is wrong with reading these UDP payloads by `classifier`, and the cure.
pub fn mismatch(classifier: Classifier, payloads: &[[u8; 16]]) -> Option<String> {
    let most = |test: &dyn Fn(&[u8; 16]) -> bool| {
        4 * payloads.iter().filter(|it| test(it)).count() > 3 * payloads.len()
    };
    let name = classifier.name()?;
    if payloads.len() < LEAST_SAMPLES {
        return None;
    }
    if most(&|it| it[0] == SYNC || it[0] >> 6 == 2 && it[1] & 0x7f == RTP_TYPE) {
        let cure = format!(
            "it is MPEG-TS, but is read as {name}; set `layers = \"{}\"`",
            Classifier::MPEG_TS
        );
        return (!classifier.reads_mpeg_ts()).then_some(cure);
    }
    if name == Classifier::MPEG_TS {
        return Some(format!(
            "its datagrams do not start with TS packets, so `layers = \"{name}\"` has no effect; \
             for RTP video set `layers = \"auto\"`, and for MPEG-TS send whole packets (ffmpeg: `?pkt_size=1316`)"
        ));
    }
    if !most(&|it| it[0] >> 6 == 2 && it[1] & 0x7f >= 96) {
        return Some(format!(
            "it is not RTP video, so `layers = \"{name}\"` has no effect; correct the [[stream]]'s group or port"
        ));
    }
    // With neither an extension nor contributing sources, the codec's own header comes next.
    let is_bare = most(&|it| it[0] & 0x1f == 0);
    let fits = |codec: Codec| most(&|it| may_be(codec, [it[12], it[13]]));
    let found = [Codec::H265, Codec::H264, Codec::Vp8].into_iter().find(|&it| is_bare && fits(it));
    let found = found.filter(|&it| classifier.codec().is_some_and(|named| named != it))?.name();
    Some(format!("it looks like {found}, but is read as {name}; set `layers = \"{found}\"`"))
}

/// What to say of a stream that the data plane has not recognised, if its first bytes tell no more.
pub fn doubt(classifier: Classifier) -> Option<String> {
    Some(format!(
        "it has not been shown to be video that `layers = \"{}\"` reads, so it passes unchanged, as sound, \
         RED and SRTP do; if it is plain video, set `layers` to the sender's codec",
        classifier.name()?
    ))
}

/// Whether an RTP payload of `codec` can start with these two bytes.
fn may_be(codec: Codec, [first, second]: [u8; 2]) -> bool {
    let is_h265 = first & 0x81 == 0
        && (1..=7).contains(&second)
        && matches!(first >> 1, 0..=21 | 32..=40 | 48 | 49);
    let is_h264 = first < 0x80
        && !is_h265
        && match first & 0x1f {
            28 => matches!(second & 0x1f, 1 | 5..=8),
            kind => matches!(kind, 1 | 5..=9 | 24),
        };
    match codec {
        Codec::H264 => is_h264,
        Codec::H265 => is_h265,
        // Two bits of VP8's payload descriptor are reserved, and have to be zero.
        Codec::Vp8 => first & 0x48 == 0 && !is_h264 && !is_h265,
        Codec::Vp9 => !is_h264 && !is_h265,
        Codec::FrameMarking => false,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wrong_codec_is_named_and_a_right_one_is_left_alone() {
        let named = |codec| Classifier::new(codec, true, 1);
        let rtp = |content: &[u8; 2]| {
            [0x80, 96, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, content[0], content[1], 0, 0]
        };
        let h264 =
            [[0x7c, 0x85], [0x7c, 0x45], [0x41, 0x9a], [0x01, 0x9e], [0x18, 0]].each_ref().map(rtp);
        let h265 = [[0x62, 1], [0x62, 1], [0x02, 1], [0, 1], [0x60, 1]].each_ref().map(rtp);
        let vp8 = [[0x90, 0xe0], [0x80, 0xe0], [0x80, 0xe0], [0xb0, 0xe0], [0x90, 0xe0]]
            .each_ref()
            .map(rtp);
        for (payloads, codec) in [(h264, Codec::H264), (h265, Codec::H265), (vp8, Codec::Vp8)] {
            for read_as in [Codec::H264, Codec::H265, Codec::Vp8, Codec::FrameMarking] {
                let names_it = mismatch(named(read_as), &payloads)
                    .map(|it| it.contains(&format!("looks like {}", codec.name())));
                assert_eq!(
                    names_it,
                    (read_as != codec).then_some(true),
                    "{codec:?} as {read_as:?}"
                );
            }
        }
        assert!(mismatch(named(Codec::H264), &[[0x47; 16]; 4]).unwrap().contains("MPEG-TS"));
        assert!(mismatch(named(Codec::H264), &[[0; 16]; 4]).unwrap().contains("not RTP"));
    }
}
