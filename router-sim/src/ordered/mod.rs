//! Experiments on the totally ordered multicast of Hosoya, Mizuno and Sato, whose paper has none.

mod campus;
mod checker;
pub mod experiments;
mod faults;
mod stations;

#[cfg(test)]
mod tests;
