//! The real binary and real peers in network namespaces, a module for each scenario.
//!
//! The scenarios need root. `cargo xtask test` installs the peers.

mod admission;
mod command_line;
mod companions;
mod control;
mod counting;
mod cutting;
mod diagnosis;
mod file;
mod floods;
mod footprint;
mod forwarding;
mod gateway;
mod guest;
mod import;
mod interfaces;
mod ipv6;
mod layered;
mod lifecycle;
mod local_sockets;
mod membership;
mod mix;
mod modes;
mod mpegts;
mod observing;
mod ordered;
mod overload;
mod packaging;
mod pgm_packets;
mod pipe;
mod priority;
mod quality;
mod reach;
mod redundancy;
mod released;
mod repair;
mod rist;
mod rist_thinning;
mod routes;
mod rtt;
mod signalling;
mod support;
mod video;
mod vp8;
mod zeromq;
