//! `weir run`: the sockets, timers and signals around the controller, and the attachment of the data
//! plane to the interfaces.

mod alarms;
mod attachment;
mod clock;
mod control_filter;
mod decision_log;
mod drivers;
mod event_loop;
mod kernel_maps;
mod local_members;
mod memory;
mod mode;
mod process;
mod readiness;
mod release;
mod reverse_paths;
mod setting;
mod sockets;
mod topology;

pub use self::event_loop::run;
pub use self::release::detach;
#[cfg(test)]
pub use self::topology::interface_entries;
