//! The stages of a program, and what one returns in place of an action of XDP or TC to name the next.

/// The packet is a NAK or an NCF, and is to be merged into the repair state.
pub(crate) const MERGE: u32 = 0xff;
/// The packet has been routed, and the outputs that get a copy are to be chosen.
pub(crate) const CHOOSE: u32 = 0xfe;
/// The fast path has not taken the packet, which has to go the general way.
pub(crate) const GENERAL: u32 = 0xfd;
/// The outputs have been chosen, and the copies are to be made.
pub(crate) const REPLICATE: u32 = 0xfc;

/// Declares stages of the programs for a `hook`, which is `xdp` or `tc`, that the verifier checks once and
/// by themselves, and not anew for each way that leads to them.
///
/// A stage takes the program's context and then only numbers, and returns a number. The kernel learns that
/// from BTF, which `cargo xtask build-ebpf` writes for each function exported under such a name.
macro_rules! stages {
    ($hook:ident: $($(#[$attribute:meta])* fn $name:ident($($argument:ident: $kind:ty),*) -> $result:ty $body:block)*) => {$(
        $(#[$attribute])*
        #[unsafe(export_name = concat!("apart_", stringify!($hook), "_", stringify!($name)))]
        #[inline(never)]
        extern "C" fn $name($($argument: $kind),*) -> $result $body
    )*};
}
pub(crate) use stages;
