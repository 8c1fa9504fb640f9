//! The experiment of Qi and Tokuda on dropping by priority (their §4).

pub mod experiments;
mod programs;

#[cfg(test)]
mod tests;
