//! The choice between the papers' rate control and weir's own.

/// How the controller picks rates.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Policy {
    /// Each mechanism follows its paper's algorithm, with the published constants.
    Stepwise,
    /// Each mechanism goes straight to the rate that measurement says will fit.
    #[default]
    Direct,
}

impl Policy {
    /// Both policies.
    pub const ALL: [Self; 2] = [Self::Stepwise, Self::Direct];

    /// The word that selects this policy in the config file.
    pub fn name(self) -> &'static str {
        match self {
            Self::Stepwise => "stepwise",
            Self::Direct => "direct",
        }
    }
}
