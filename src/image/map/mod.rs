//! The block map in memory, which says where each block is stored, and its changes since the last commit.

pub mod block_map;
pub mod changes;
