//! What is kept of each receiver of RIST.

use bytemuck::{Pod, Zeroable};

use crate::units::Time;

/// When one receiver has last been heard. Receivers that share an entry only seem to be heard more often.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct ReportTimes {
    /// When any RTCP about a session has last come from the receiver.
    pub(crate) any: Time,
    /// When a receiver report with content has last come from it.
    pub(crate) full: Time,
}
