//! Experiments on the protocol of Hosoya, Mizuno and Sato, whose paper has none.

mod campus;
mod checker;
pub mod experiments;
mod faults;
mod stations;

#[cfg(test)]
mod tests;
