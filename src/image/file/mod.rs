//! Access to the image file: system calls, the memory mapping and the page cache.

pub mod backing;
mod cached;
#[cfg(test)]
pub mod simulation;
mod syscalls;
mod window;
