//! The experiments of Moritani and Atsumi on round-trip times (their §5), and how NAKs grow with the receivers.

pub mod experiments;
mod programs;
mod published;
mod tree;

#[cfg(test)]
mod tests;
