//! The TC programs: egress in every mode, and an ingress for each mode.
//!
//! Those of `forwarding = "tc"` and `"kernel"` come in a `_bare` form too, for devices without an Ethernet
//! header. `missing` is then the length of such a header, and otherwise zero. The fast paths have it as the
//! constant `MISSING`, which lets them read the frame without a call.

mod egress;
mod hook;
mod ingress;
mod replication;

use aya_ebpf::macros::classifier;
use aya_ebpf::programs::TcContext;
use router_common::wire::ETHERNET;

use self::hook::NEXT;

macro_rules! programs {
    ($($name:ident $bare:ident = $module:ident::$body:ident;)*) => {$(
        #[classifier]
        fn $name(context: TcContext) -> i32 {
            $module::$body::<0>(context.skb.skb)
        }

        #[classifier]
        fn $bare(context: TcContext) -> i32 {
            $module::$body::<ETHERNET>(context.skb.skb)
        }
    )*};
}

programs! {
    weir_tc_assist weir_tc_assist_bare = ingress::assist;
    weir_tc_in weir_tc_in_bare = ingress::forward;
    weir_tc_out weir_tc_out_bare = egress::leave;
}

/// The ingress of `forwarding = "xdp"`. It takes the feedback that XDP has left for its priority tag.
#[classifier]
fn weir_tc_tagged(context: TcContext) -> i32 {
    ingress::take_rest(&context, |_| NEXT)
}

/// Takes the place of [`weir_tc_tagged`] once the router itself has joined a group, and forwards such groups
/// too. It is not there from the start, because the verifier takes five times as long.
#[classifier]
fn weir_tc_rest(context: TcContext) -> i32 {
    ingress::take_rest(&context, ingress::forward_local_group)
}
