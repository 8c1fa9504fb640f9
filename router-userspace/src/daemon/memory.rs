//! Giving back the memory that a router needs only to start, or to follow a change.
//!
//! To read the config and to load the programs takes several times the heap and the code that running them does.

use std::ffi::{c_int, c_void};
use std::time::Duration;

use router_common::units::Time;

/// How long the router has to be left alone before memory is given back.
const QUIET_TIME: Duration = Duration::from_millis(500);

/// When memory is next given back, if anything has taken some since the last time.
#[derive(Default)]
pub struct Tidying(Option<Time>);

impl Tidying {
    /// Notes work that is not the router's steady round, and that has been done `now`.
    pub fn handle_work(&mut self, now: Time) {
        self.0 = Some(now + QUIET_TIME);
    }

    /// Whether it is time for [`release_unused`].
    pub fn take_due(&mut self, now: Time) -> bool {
        self.0.take_if(|at| *at <= now).is_some()
    }
}

/// Returns the free part of the heap to the kernel, and unmaps the pages of code and constants. Those that are
/// still needed come back from the page cache when they are next used.
pub fn release_unused() {
    #[cfg(target_env = "gnu")]
    // SAFETY: this only returns memory that is free.
    unsafe {
        libc::malloc_trim(0);
    }
    // SAFETY: the callback has the signature that is asked for, and needs no data.
    unsafe { libc::dl_iterate_phdr(Some(unmap_read_only), std::ptr::null_mut()) };
}

/// Unmaps the pages of one loaded file that are never written.
unsafe extern "C" fn unmap_read_only(
    file: *mut libc::dl_phdr_info,
    _: usize,
    _: *mut c_void,
) -> c_int {
    // SAFETY: the C library passes a valid description, which points to that many program headers.
    let (base, segments) = unsafe {
        let file = &*file;
        (
            file.dlpi_addr as usize,
            std::slice::from_raw_parts(file.dlpi_phdr, file.dlpi_phnum.into()),
        )
    };
    let page = rustix::param::page_size();
    for segment in
        segments.iter().filter(|it| it.p_type == libc::PT_LOAD && it.p_flags & libc::PF_W == 0)
    {
        let start = base + segment.p_vaddr as usize;
        let (first, end) = (start.next_multiple_of(page), start + segment.p_filesz as usize);
        let length = end.saturating_sub(first) / page * page;
        // SAFETY: the pages lie wholly within a segment that is the same as its file, so nothing is lost.
        unsafe { libc::madvise(first as *mut c_void, length, libc::MADV_DONTNEED) };
    }
    0
}
