//! The paths and names of release 0.1.0, for programs that were written against it.
//!
//! Nothing in the crate uses them. Two renamed methods of [`crate::maps::State`] cannot be kept
//! here, and stand in that trait.

/// What was in the crate's root.
pub(crate) mod root {
    /// Declares a deprecated module that holds these items, and names where they are now.
    macro_rules! moved {
        ($($name:ident to $note:literal { $($item:item)* })*) => {$(
            #[deprecated(note = $note)]
            #[doc(hidden)]
            pub mod $name { $($item)* }
        )*};
    }

    moved! {
        address to "use `wire`" {
            pub use crate::wire::{Address, is_routed_group};
        }
        checksum to "use `wire::checksum`" {
            pub use crate::wire::checksum::{nonzero, of};
        }
        datagram to "use `wire::Datagram` and `wire::NotRouted`" {
            pub use crate::wire::{Datagram, NotRouted as Other};
        }
        packet to "use `wire`" {
            pub use crate::wire::{ETHERNET, Packet};
        }
        counter to "use `maps`" {
            pub use crate::maps::{Counter, Reason};
        }
        interface to "use `maps`" {
            pub use crate::maps::{Interface, Outputs, Slot};
        }
        link to "use `maps`, where `Loading` is `LoadMut`" {
            pub use crate::maps::{Link, Load, LoadMut as Loading, Queue, Totals};
        }
        rule to "use `maps`" {
            pub use crate::maps::{RouteKey, Rule, Rules};
        }
        watch to "use `maps`" {
            pub use crate::maps::{Sample, Watch};
        }
        tables to "use `maps` and `maps::sizes`" {
            pub use crate::maps::sizes::{
                FLOW_CACHE_ENTRIES as PLANS, HEADER_REWRITES as TICKETS, MAX_ACCOUNTS, MAX_BRANCHES,
                MAX_GATES, MAX_NEEDS, MAX_PREFIXES, MAX_REPAIRS, MAX_ROUTES, MAX_SESSIONS, MAX_SETS,
                MAX_STREAMS, REPLICATION_GROUPS as FANS,
            };
            pub use crate::maps::{Settings, State};
        }
        plan to "use `pipeline::forwarding`, `maps::FlowCacheEntry` and `maps::ForwardingDecision`" {
            pub use crate::maps::{FlowCacheEntry as Plan, ForwardingDecision as Way};
            pub use crate::pipeline::forwarding::{accepting, refusal};
        }
        copies to "use `pipeline::Replication`, `maps::ReplicationGroup` and `maps::HeaderRewrite`" {
            pub use crate::maps::{HeaderRewrite as Ticket, ReplicationGroup as Fan};
            pub use crate::pipeline::Replication as Copies;
        }
        ingress to "use `pipeline::ingress`, `pipeline::Scratch` and `pipeline::Verdict`" {
            pub use crate::compat::memo::{Memo, ingress_tc as tc, xdp};
            pub use crate::pipeline::Verdict;
            pub use crate::pipeline::ingress::{
                Stage, all_stages, fast_path as express, feedback, kernel, merge, settle_checksum, stage,
            };
        }
        egress to "use `pipeline::egress`" {
            pub use crate::compat::memo::egress_tc as tc;
            pub use crate::pipeline::egress::{
                Departure, EgressWork as Rest, address, all_stages, assist, renumber,
            };
        }
    }
}

/// What was in [`crate::repair`].
pub(crate) mod repair {
    #[deprecated(note = "use `repair::PuntedPacket`")]
    #[doc(hidden)]
    pub type Record = crate::repair::PuntedPacket;

    #[deprecated(note = "use `wire::pgm`")]
    #[doc(hidden)]
    pub mod pgm {
        pub use crate::wire::pgm::{
            CHECKSUM, HEADER, IPV4, IPV6, KIND, MAX_LIST, PROTOCOL, Sequence, Tsi, flag, kind,
            option,
        };
    }
}

/// What was in [`crate::priority`].
pub(crate) mod priority {
    #[deprecated(note = "use `wire::pgm::PriorityOption`")]
    #[doc(hidden)]
    pub type Mark = crate::wire::pgm::PriorityOption;
}

impl crate::maps::Load {
    #[deprecated(note = "use `as_mut`")]
    #[doc(hidden)]
    pub fn loading(&mut self) -> crate::maps::LoadMut<'_> {
        self.as_mut()
    }
}

/// A field has no alias, so `Memo` stays a type of its own, and so do the functions that take one.
mod memo {
    use bytemuck::{Pod, Zeroable, must_cast_mut};

    use crate::maps::{Outputs, Reason, Settings, Slot, State};
    use crate::pipeline::egress::{self, Departure};
    use crate::pipeline::{Replication, Verdict, ingress};
    use crate::repair::Nak;
    use crate::units::Time;
    use crate::wire::{Datagram, Packet};

    /// [`crate::pipeline::Scratch`], with the same layout.
    #[derive(Clone, Copy, Debug, Pod, Zeroable)]
    #[repr(C)]
    pub struct Memo {
        /// [`crate::pipeline::Scratch::nak`].
        pub nak: Nak,
        /// [`crate::pipeline::Scratch::replication`].
        pub copies: Replication,
    }

    /// [`ingress::tc`], with a [`Memo`].
    #[inline(always)]
    pub fn ingress_tc<P: Packet + ?Sized>(
        packet: &mut P,
        settings: &impl Settings,
        state: &mut impl State,
        slot: impl FnOnce() -> Option<Slot>,
        now: impl FnOnce() -> Time,
        memo: &mut Memo,
    ) -> Result<(Datagram, Outputs), Verdict> {
        ingress::tc(packet, settings, state, slot, now, must_cast_mut(memo))
    }

    /// [`ingress::xdp`], with a [`Memo`].
    #[inline(always)]
    pub fn xdp<P: Packet + ?Sized>(
        packet: &mut P,
        settings: &impl Settings,
        state: &mut impl State,
        slot: impl FnOnce() -> Option<Slot>,
        now: impl Fn() -> Time,
        memo: &mut Memo,
    ) -> Verdict {
        ingress::xdp(packet, settings, state, slot, now, must_cast_mut(memo))
    }

    /// [`egress::tc`], with a [`Memo`].
    #[inline(always)]
    pub fn egress_tc<P: Packet + ?Sized>(
        packet: &mut P,
        settings: &impl Settings,
        state: &mut impl State,
        departure: Departure,
        now: Time,
        memo: &mut Memo,
    ) -> Result<(), Reason> {
        egress::tc(packet, settings, state, departure, now, must_cast_mut(memo))
    }
}
