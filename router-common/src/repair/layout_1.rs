//! The entries of `repair` in map layout 1. Each is the start of today's entry, whose later fields may all
//! be zero.

use core::mem::offset_of;

use bytemuck::Pod;

use crate::maps::repair::{Branch, Repair, Session};

/// A [`Session`] of layout 1.
pub type OldSession = [u64; 16];
/// A [`Branch`] of layout 1.
pub type OldBranch = [u64; 14];
/// A [`Repair`] of layout 1.
pub type OldRepair = [u64; 7];

const _: () = {
    assert!(size_of::<OldSession>() == offset_of!(Session, started_at));
    assert!(size_of::<OldBranch>() == offset_of!(Branch, outstanding));
    assert!(size_of::<OldRepair>() == offset_of!(Repair, asked_at));
};

/// Today's entry for an `old` one.
pub fn upgraded<Old: Pod, New: Pod>(old: &Old) -> New {
    let mut new = New::zeroed();
    let bytes = bytemuck::bytes_of_mut(&mut new).iter_mut().zip(bytemuck::bytes_of(old));
    bytes.for_each(|(new, old)| *new = *old);
    new
}
