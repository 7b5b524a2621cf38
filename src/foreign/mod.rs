//! Other programs' disk images: raw data, compressed streams and the containers of VMs.

mod allow_list;
mod chain;
mod compression;
mod copying;
mod detect;
mod footer;
mod header_checks;
mod headers;
mod input;
mod output;
mod qcow2_writer;
mod qemu_img;
mod source;
mod stream;
mod truncation;
mod vmdk;

pub use copying::{ExportFormat, Progress, Take};
pub use output::Output;
pub use qcow2_writer::write_qcow2;
pub use source::{Import, Source, SourceFormat};
