//! The experiment of Qi and Tokuda (§4).

pub mod experiments;
mod programs;

#[cfg(test)]
mod tests;
