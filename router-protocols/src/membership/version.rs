//! The versions of IGMP and MLD, and what else a message says besides its subject.

use std::time::Duration;

/// The robustness variable (RFC 3376 §8.1), unless a querier states another: how many times each change
/// is reported or queried.
pub(super) const ROBUSTNESS: u8 = 2;

/// A version of IGMP, or the version of MLD that can do the same. Older versions compare as less.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Version {
    /// IGMPv1, which has no leaves. MLD has no such version.
    WithoutLeaves,
    /// IGMPv2 or MLDv1, which have no source lists.
    WithoutSources,
    /// IGMPv3 or MLDv2.
    #[default]
    WithSources,
}

impl Version {
    const ALL: [Self; 3] = [Self::WithoutLeaves, Self::WithoutSources, Self::WithSources];

    /// The version with this `number`: of MLD if `is_mld`, and otherwise of IGMP.
    pub fn numbered(number: u8, is_mld: bool) -> Option<Self> {
        Self::ALL.into_iter().find(|it| number != 0 && it.number(is_mld) == number)
    }

    /// The version's number: in MLD if `is_mld`, and otherwise in IGMP.
    pub fn number(self, is_mld: bool) -> u8 {
        self as u8 + u8::from(!is_mld)
    }
}

/// What a packet says besides its [`super::Message`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Parameters {
    pub(super) version: Version,
    /// The querier's robustness variable, if the packet is a query that states it.
    pub(super) robustness: Option<u8>,
    /// The querier's query interval, if the packet is a query that states it.
    pub(super) query_interval: Option<Duration>,
}

impl Parameters {
    /// The parameters of a packet that states none.
    pub(super) fn of(version: Version) -> Self {
        Self { version, ..Self::default() }
    }
}
