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
}

impl Obstacle {
    /// The obstacle's name in `weir show streams` and its JSON.
    pub fn name(self) -> &'static str {
        match self {
            Self::Config => "config",
            Self::Bundles => "bundled",
            Self::IntraRefresh => "intra_refresh",
            Self::NoKeyFrames => "no_key_frames",
        }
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
        }
    }
}
