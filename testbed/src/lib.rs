//! Benches of network namespaces, with the real `weir` and real peers in them. A bench is a small
//! network for one test, and each of its nodes is a namespace.
//!
//! Everything made here is removed when its value is dropped.

mod bench;
pub mod broadcast;
pub mod busy;
mod capture;
pub mod channels;
mod clip;
pub mod corosync;
mod delivery;
pub mod download;
pub mod dumbbell;
mod encoder;
pub mod film;
mod guest;
pub mod layered;
pub mod load;
mod loop_device;
pub mod mix;
pub mod narrows;
pub mod ordered;
pub mod other_players;
mod packages;
mod peers;
pub mod pgm;
mod player;
mod process;
pub mod quality;
pub mod rist;
pub mod shape;
pub mod sharing;
pub mod small;
pub mod star;
mod tcp;
mod tunnel;
pub mod video_job;
mod viewing;
mod wait;
mod weir;
mod wire;

pub use self::bench::Bench;
pub use self::capture::tshark;
pub use self::clip::{Clip, Frame, Score};
pub use self::delivery::{Capture, Delivery};
pub use self::encoder::{Codec, Encoder, FRAME_RATE, FRAMES, Footage};
pub use self::guest::{GUEST_PACKAGE_VARIABLE, Nic, guest_package};
pub use self::loop_device::LoopDevice;
pub use self::packages::{CACHE_VARIABLE, cache, unpacked};
pub use self::peers::python;
pub use self::player::{Player, Recording};
pub use self::process::{Process, Urgency, output, stay_on_one_cpu};
pub use self::tcp::TcpFlow;
pub use self::tunnel::{Tunnel, TunnelEnd};
pub use self::viewing::Viewing;
pub use self::wait::{stop_on_interrupt, wait_for, wait_until};
pub use self::weir::Weir;
pub use self::wire::{Crossing, Fate, Wire};
