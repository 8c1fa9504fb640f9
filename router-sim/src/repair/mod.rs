//! The experiments of Moritani and Atsumi (§5), and how NAKs grow with the receivers.

pub mod experiments;
mod programs;
mod tree;

#[cfg(test)]
mod tests;
