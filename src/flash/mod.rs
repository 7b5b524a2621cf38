//! The NAND model: where pages lie, garbage collection, wear and defects. It keeps the books beside
//! the user data and never owns any, so losing its latest updates loses nothing else.

mod geometry;
mod model;
mod reverse_map;
mod saved;
mod table;
#[cfg(test)]
mod tests;

pub use geometry::{Geometry, PAGE_SIZE, mix};
pub use model::{Flash, STREAMS};
