//! Reading, writing and clearing the blocks of the current root.

pub mod clear;
pub mod read;
pub mod write;
