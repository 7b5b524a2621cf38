//! Access to the image file: system calls, the memory mapping and the page cache.

mod cpu_cache;
pub mod image_file;
mod mapped_reader;
mod nonblocking;
mod page_cache;
#[cfg(test)]
pub mod simulation;
