//! Imports and exports the disk image formats of other programs.
//!
//! An import starts in `source`. Raw data is read directly, and compressed data through a decompressor. A container,
//! which here means a qcow2, VMDK, VDI, VHD or VHDX file, is checked and then converted to raw data by qemu-img. An
//! export is written as raw data or as qcow2, without qemu-img.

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

pub use copying::{DataCallback, ExportFormat, ProgressCallback};
pub use output::ExportOutput;
pub use qcow2_writer::write_qcow2;
pub use source::{ImportOptions, ImportSource, SourceFormat};
