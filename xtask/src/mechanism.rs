//! The five mechanisms of weir, as the command line names them.

use clap::ValueEnum;

#[derive(Clone, Copy, ValueEnum)]
pub enum Mechanism {
    /// Real footage across a narrow link
    Layered,
    /// ZeroMQ to 16 receivers, with loss
    Repair,
    /// One file to receivers behind three different links
    Priority,
    /// Three videos on one link
    Quality,
    /// Three hosts that all send lines, with loss
    Ordered,
}
