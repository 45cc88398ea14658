//! What a seed decides before its run begins, as plain values.

pub mod dice;
pub mod fleet;
pub mod ingredient;
