//! Access to the image file: system calls, the memory mapping and the page cache.

pub mod backing;
mod cpu_cache;
mod mapped_reader;
mod nonblocking;
mod page_cache;
#[cfg(test)]
pub mod simulation;
