//! The bridge between bytemuck's plain data and aya's.

use bytemuck::Pod;

/// Lets aya store any type that bytemuck has checked.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub(super) struct Plain<T>(pub(super) T);

// SAFETY: `bytemuck::Pod` promises no padding and no invalid bit patterns, which is what aya asks.
unsafe impl<T: Pod> aya::Pod for Plain<T> {}
