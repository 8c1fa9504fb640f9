//! Why the GOPs of a stream are not cut short, however narrow the link.

/// What keeps a stream from being cut.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Obstacle {
    /// The stream's table in the config has `cut = false`.
    Config,
    /// Offload bundles packets of several frames into one. The stream's upper layers are then not
    /// thinned either.
    Bundles,
    /// The stream refreshes its picture gradually, or its encoder has said that it makes one key
    /// frame only.
    IntraRefresh,
    /// No key frame has come lately.
    NoKeyFrames,
    /// The stream is MPEG-TS whose packets begin in one datagram and end in the next.
    Straddling,
    /// The stream is MPEG-TS with packets of 204 bytes.
    LongPackets,
    /// The stream is MPEG-TS with more than seven packets in a datagram, or comes in IP fragments.
    Oversize,
    /// The stream is MPEG-TS, and its table in the config has `rewrite = false`.
    NoRewriting,
    /// The stream is MPEG-TS whose tables have not been read.
    NoTables,
    /// The stream is MPEG-TS whose video is scrambled.
    Scrambled,
    /// The stream is MPEG-TS whose pictures do not each start a PES packet.
    Unaligned,
    /// The stream is MPEG-TS in which no video of a known standard has come.
    NoVideo,
}

impl Obstacle {
    /// The obstacle's name in `weir show streams` and its JSON.
    pub fn name(self) -> &'static str {
        match self {
            Self::Config => "config",
            Self::Bundles => "bundled",
            Self::IntraRefresh => "intra_refresh",
            Self::NoKeyFrames => "no_key_frames",
            Self::Straddling => "straddling",
            Self::LongPackets => "204_byte_packets",
            Self::Oversize => "oversize_datagrams",
            Self::NoRewriting => "no_rewrite",
            Self::NoTables => "no_tables",
            Self::Scrambled => "scrambled",
            Self::Unaligned => "unaligned_pictures",
            Self::NoVideo => "no_video",
        }
    }

    /// Whether the stream's pictures cannot be read at all, so that it is not thinned either.
    pub fn prevents_thinning(self) -> bool {
        !matches!(self, Self::Config | Self::IntraRefresh | Self::NoKeyFrames)
    }

    /// Whether every stream has the obstacle for its first moments, until its first key frame.
    pub fn may_pass(self) -> bool {
        matches!(self, Self::NoKeyFrames | Self::NoTables | Self::NoVideo)
    }

    /// What the obstacle tells an operator, with the cure.
    pub fn meaning(self) -> &'static str {
        match self {
            Self::Config => "its [[stream]] has `cut = false`",
            Self::Bundles => "offload bundles its packets; see the problem above",
            Self::IntraRefresh => {
                "it uses intra refresh, and has no key frames to resume at; encode it with key frames"
            }
            Self::NoKeyFrames => {
                "no key frame has come lately to resume at; encode it with one every few seconds"
            }
            Self::Straddling => {
                "its TS packets straddle datagrams; have the sender put up to seven whole ones into each (ffmpeg: `?pkt_size=1316`)"
            }
            Self::LongPackets => {
                "its TS packets have 204 bytes; have the sender leave out the Reed-Solomon bytes, and send 188"
            }
            Self::Oversize => {
                "its datagrams have more than seven TS packets, or come in IP fragments; send smaller ones (ffmpeg: `?pkt_size=1316`)"
            }
            Self::NoRewriting => {
                "its [[stream]] has `rewrite = false`, and MPEG-TS cannot be thinned without rewriting; remove that key"
            }
            Self::NoTables => {
                "no PAT and PMT have come to say which PIDs are video; have the sender include them"
            }
            Self::Scrambled => {
                "its video is scrambled; set `admission = true` on a narrow interface, so that the channels which fit stay whole"
            }
            Self::Unaligned => {
                "its pictures do not each start a PES packet; remultiplex it (ffmpeg: `-c copy -f mpegts`)"
            }
            Self::NoVideo => {
                "no H.264, H.265 or MPEG-2 video has come in it, so only null packets can go; for other video, set `admission = true` on a narrow interface"
            }
        }
    }
}
