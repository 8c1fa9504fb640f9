//! The experiments of Nguyen, Kobayashi, Yamaoka and Sakai on picture quality (their §3 and §4).

mod analysis;
pub mod experiments;
mod fair;
mod programs;
mod simulation;
mod topology;

#[cfg(test)]
mod tests;
