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
            pub use crate::compat::memo::{Memo, ingress_tc as tc, kernel, xdp};
            pub use crate::pipeline::Verdict;
            pub use crate::pipeline::ingress::{
                Stage, all_stages, fast_path as express, feedback, merge, settle_checksum, stage,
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
    use crate::pipeline::{Replication, Scratch, Verdict, ingress};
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
        let scratch = must_cast_mut(memo);
        let verdict = ingress::tc(packet, settings, state, slot, now, scratch);
        routed(packet, settings, state, verdict, scratch)?;
        let datagram = Datagram::parse(packet).map_err(|_| Verdict::Pass)?;
        ingress::tc_dispatch(packet).ok_or(Verdict::Pass)?;
        Ok((datagram, scratch.outputs()))
    }

    /// Lets `repair` see a packet that has got this `verdict`. The error is the verdict on one that is not copied.
    fn routed<P: Packet + ?Sized>(
        packet: &P,
        settings: &impl Settings,
        state: &mut impl State,
        verdict: Verdict,
        scratch: &mut Scratch,
    ) -> Result<(), Verdict> {
        match verdict {
            Verdict::Choose | Verdict::Forward(_) => {
                ingress::follow_pgm(packet, settings, state, scratch).map_or(Ok(()), Err)
            }
            verdict => Err(verdict),
        }
    }

    /// [`crate::pipeline::kernel::arrive`], with only the part of the scratch memory that holds a NAK.
    pub fn kernel<P: Packet + ?Sized>(
        packet: &P,
        settings: &impl Settings,
        state: &mut impl State,
        slot: impl Fn() -> Option<Slot>,
        now: impl FnOnce() -> Time,
        nak: &mut Nak,
    ) -> Verdict {
        let mut scratch = Scratch::zeroed();
        let replication = &mut scratch.replication;
        let verdict =
            crate::pipeline::kernel::arrive(packet, settings, state, slot, now, replication);
        let ended = verdict.and_then(|it| routed(packet, settings, state, it, &mut scratch).err());
        *nak = scratch.nak;
        ended.unwrap_or(Verdict::Pass)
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
        let scratch = must_cast_mut(memo);
        let verdict = ingress::xdp(packet, settings, state, slot, now, scratch);
        routed(packet, settings, state, verdict, scratch).err().unwrap_or(verdict)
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
