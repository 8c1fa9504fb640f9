//! The commands of bpf(2) that aya has no call for.

use std::ffi::CString;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use bytemuck::Pod;

const MAP_DELETE_ELEM: libc::c_long = 3;
const OBJ_GET: libc::c_long = 7;
const MAP_LOOKUP_BATCH: libc::c_long = 24;
const LINK_DETACH: libc::c_long = 34;

/// Calls bpf(2).
///
/// # Safety
///
/// `attributes` has to be the start of the structure that `command` takes, and the pointers in it
/// have to be valid for that command.
unsafe fn bpf<T>(command: libc::c_long, attributes: &mut T) -> io::Result<libc::c_long> {
    // SAFETY: the caller has promised that the attributes are right. The kernel takes any fields
    // after them as zero.
    let result =
        unsafe { libc::syscall(libc::SYS_bpf, command, &raw mut *attributes, size_of::<T>()) };
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result) }
}

/// Takes a pinned link off its interface now. Removing the pin does so only some time later.
pub(super) fn detach_link(pin: &Path) -> io::Result<()> {
    let path = CString::new(pin.as_os_str().as_bytes())?;
    // SAFETY: the first field is the path. The descriptor is new, and nothing else holds it.
    let link = unsafe { OwnedFd::from_raw_fd(bpf(OBJ_GET, &mut (path.as_ptr() as u64))? as i32) };
    // SAFETY: the first field is the link.
    unsafe { bpf(LINK_DETACH, &mut link.as_raw_fd()) }.map(drop)
}

/// Empties the entry of a devmap at the index `place`.
pub(super) fn remove_device(devices: BorrowedFd<'_>, place: u32) -> io::Result<()> {
    #[repr(C)]
    struct MapKey(i32, u32, u64);
    // SAFETY: a devmap's keys are 32 bits long.
    unsafe { bpf(MAP_DELETE_ELEM, &mut MapKey(devices.as_raw_fd(), 0, &raw const place as u64)) }
        .map(drop)
}

/// Reads a whole hash map, many entries to a call.
///
/// # Safety
///
/// `K` and `V` have to be as long as the map's keys and values.
pub(super) unsafe fn read_all<K: Pod, V: Pod>(map: BorrowedFd<'_>) -> io::Result<Vec<(K, V)>> {
    #[repr(C)]
    struct Batch {
        from: u64,
        next: u64,
        keys: u64,
        values: u64,
        count: u32,
        map: i32,
    }
    let (mut entries, mut cursor, mut room) = (Vec::new(), 0_u64, 64);
    loop {
        let (mut keys, mut values) = (vec![K::zeroed(); room], vec![V::zeroed(); room]);
        let cursor = &raw mut cursor as u64;
        let mut batch = Batch {
            from: cursor,
            next: cursor,
            keys: keys.as_mut_ptr() as u64,
            values: values.as_mut_ptr() as u64,
            count: room as u32,
            map: map.as_raw_fd(),
        };
        // SAFETY: there is room for `count` keys and values, and the cursor is a bucket's number.
        let result = unsafe { bpf(MAP_LOOKUP_BATCH, &mut batch) };
        entries.extend(keys.into_iter().zip(values).take(batch.count as usize));
        match result {
            Ok(_) => room = 1024,
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(entries),
            Err(error) => return Err(error),
        }
    }
}
