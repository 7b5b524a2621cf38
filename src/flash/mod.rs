//! A model of the NAND flash: page mapping, garbage collection, wear and defects.
//!
//! The model only does accounting, and stores no user data. So losing its latest updates loses no user data.

mod geometry;
mod model;
mod reverse_map;
mod saved;
mod table;
#[cfg(test)]
mod tests;

pub use geometry::{Geometry, PAGE_SIZE, stable_hash};
pub use model::{Flash, STREAMS};
