//! The experiments of Nguyen, Kobayashi, Yamaoka and Sakai (§3 and §4).

pub mod experiments;
mod fair;
mod programs;
mod scenario;

#[cfg(test)]
mod tests;
