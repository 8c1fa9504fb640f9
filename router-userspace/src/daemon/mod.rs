//! `weir run`: the sockets, timers and signals around the controller, and the attachment of the data
//! plane to the interfaces.

mod alarms;
mod attachment;
mod clock;
mod decision_log;
mod event_loop;
mod kernel_maps;
mod mode;
mod process;
mod setting;
mod sockets;
mod topology;

pub use self::attachment::detach;
pub use self::event_loop::run;
#[cfg(test)]
pub use self::topology::interface_entries;
