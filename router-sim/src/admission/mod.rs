//! Tests of admission control: viewers behind one narrow link turn channels on and off.

mod lineup;
mod tests;
