//! Opens a container and every file that it refers to, and builds the options that describe them to qemu-img.
//!
//! qemu-img never opens a file name that it finds in an image. Its options give the format, the file, the data file
//! and the backing file of each layer, all as file descriptors that sassd has opened. It sees a VMDK descriptor only
//! in a rewritten form. So even if qemu-img parses a header differently from sassd, it opens no other file.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use rustix::fs::{MemfdFlags, memfd_create};
use serde_json::{Value, json};

use super::allow_list::AllowList;
use super::detect::{ContainerFormat, FileKind, HEAD_LEN, detect_format};
use super::header_checks::{Qcow2References, check_vdi, check_vhd, check_vhdx};
use super::input::InputFile;
use super::vmdk::{VmdkDescriptor, VmdkExtent};
use crate::error::{AtPath, Result, refuse};

const MAX_LAYERS: usize = 200;

/// A container and its backing files, all of them allowed and open.
pub struct BackingChain {
    /// From the imported container down to the last backing file.
    pub layers: Vec<ChainLayer>,
    /// The open files of all layers, including data files and extents. qemu-img inherits their descriptors.
    pub files: Vec<InputFile>,
}

/// One image in a backing chain.
pub struct ChainLayer {
    pub name: PathBuf,
    /// `None` for a raw image.
    pub container: Option<ContainerFormat>,
    /// QEMU's options for this layer alone, without its backing file.
    pub options: Value,
    /// The index of the layer's main file in [`BackingChain::files`].
    pub file: usize,
    /// The files that hold the layer's data, ordered by disk offset.
    pub data_files: Vec<DataFile>,
}

/// A file that holds data of a layer: the main file, an external data file, or a VMDK extent.
pub struct DataFile {
    /// The index in [`BackingChain::files`].
    pub file: usize,
    /// The disk offset at which this file's data starts.
    pub disk_offset: u64,
    /// For a VMDK extent: the file has grain tables.
    pub is_sparse: bool,
}

/// The backing file that a layer names, and the file's format if the layer declares it.
struct BackingFile {
    name: PathBuf,
    format: Option<String>,
}

impl BackingChain {
    /// Relative names in `top` are resolved against `folder`. Those in a backing file are resolved against the
    /// directory of that backing file.
    pub fn open(
        top: InputFile,
        container: ContainerFormat,
        folder: &Path,
        allowed: &AllowList,
    ) -> Result<Self> {
        let mut chain = Self { layers: Vec::new(), files: Vec::new() };
        let (mut input, mut container, mut folder) = (top, Some(container), folder.to_owned());
        let mut seen = Vec::new();
        loop {
            let (name, metadata) = (input.name.clone(), input.file.metadata().at(&input.name)?);
            if seen.contains(&(metadata.dev(), metadata.ino())) {
                refuse!(
                    "{name:?} is its own backing file; repair the chain with qemu-img rebase -u"
                );
            } else if seen.len() == MAX_LAYERS {
                refuse!(
                    "the backing chain is too long: {name:?} is below {MAX_LAYERS} layers; merge them with qemu-img convert"
                );
            }
            seen.push((metadata.dev(), metadata.ino()));
            let open = |role: &str, file: &Path| allowed.open(&name, role, &folder.join(file));
            let Some(backing) = chain.add_layer(input, container, &open)? else { return Ok(chain) };
            input = open("backing file", &backing.name)?;
            container = backing.container(&input)?;
            folder = input.name.parent().unwrap_or(&folder).to_owned();
        }
    }

    /// QEMU's options for the whole disk.
    pub fn options(&self) -> Value {
        self.layers.iter().rfold(Value::Null, |backing_options, layer| {
            let mut options = layer.options.clone();
            options["backing"] = backing_options;
            options
        })
    }

    /// Checks `input` and appends it as a layer. Returns the backing file that it names, if any.
    fn add_layer(
        &mut self,
        mut input: InputFile,
        container: Option<ContainerFormat>,
        open: OpenFn,
    ) -> Result<Option<BackingFile>> {
        let driver = container.map_or("raw", ContainerFormat::driver);
        let (mut options, mut backing) = (json!({ "driver": driver, "backing": null }), None);
        // The data is in the next file added: the external data file or else the main file. VMDK extents replace
        // this.
        let mut data_files =
            vec![DataFile { file: self.files.len(), disk_offset: 0, is_sparse: true }];
        match container {
            None => {}
            Some(ContainerFormat::Qcow2) => {
                let references = Qcow2References::read(&input)?;
                if let Some(file) = references.data_file {
                    options["data-file"] = self.add_file(open("data file", &file)?)?;
                }
                backing = references
                    .backing
                    .map(|name| BackingFile { name, format: references.backing_format });
            }
            Some(ContainerFormat::Vmdk) => {
                let descriptor = VmdkDescriptor::read(&input)?;
                if let Some(extents) = &descriptor.extents {
                    let lines;
                    (data_files, lines) = self.open_extents(&input.name, extents, open)?;
                    let text = descriptor.rewrite(&lines);
                    input = memory_file(&input.name, &text, text.len() as u64)?;
                }
                backing = descriptor.parent.map(|name| BackingFile { name, format: None });
            }
            Some(ContainerFormat::Vdi) => check_vdi(&input)?,
            Some(ContainerFormat::Vhd) => {
                check_vhd(&input)?;
                // For VHDs from some programs, QEMU takes the size from the CHS geometry, which can be too small.
                options["force_size_calc"] = "current_size".into();
            }
            Some(ContainerFormat::Vhdx) => check_vhdx(&input)?,
        }
        let (name, file) = (input.name.clone(), self.files.len());
        options["file"] = self.add_file(input)?;
        self.layers.push(ChainLayer { name, container, options, file, data_files });
        Ok(backing)
    }

    /// Opens the extents of a VMDK. Also returns the lines that name them for qemu-img.
    fn open_extents(
        &mut self,
        name: &Path,
        extents: &[VmdkExtent],
        open: OpenFn,
    ) -> Result<(Vec<DataFile>, String)> {
        let (mut data_files, mut lines, mut disk_offset) = (Vec::new(), String::new(), 0u64);
        for extent in extents {
            let file = match &extent.file {
                Some(file) => open("extent", file)?,
                None => memory_file(name, "", extent.len())?,
            };
            lines += &extent.descriptor_line(&file, &file.proc_path())?;
            data_files.push(DataFile {
                file: self.files.len(),
                disk_offset,
                is_sparse: extent.is_sparse(),
            });
            disk_offset = disk_offset.saturating_add(extent.len());
            self.files.push(file);
        }
        Ok((data_files, lines))
    }

    /// Adds a file to `files`, which keeps it open, and returns QEMU's options for the file.
    fn add_file(&mut self, input: InputFile) -> Result<Value> {
        let is_device = input.file.metadata().at(&input.name)?.file_type().is_block_device();
        let driver = if is_device { "host_device" } else { "file" };
        let options = json!({ "driver": driver, "filename": input.proc_path() });
        self.files.push(input);
        Ok(options)
    }
}

/// Opens a file that a layer names, given its role.
type OpenFn<'a> = &'a dyn Fn(&str, &Path) -> Result<InputFile>;

/// Creates a memfd of `len` bytes that contains `text` followed by zeros.
fn memory_file(name: &Path, text: &str, len: u64) -> Result<InputFile> {
    let mut file = File::from(memfd_create("vmdk", MemfdFlags::CLOEXEC).at(name)?);
    file.write_all(text.as_bytes()).and_then(|()| file.set_len(len)).at(name)?;
    InputFile::new(name, file)
}

impl BackingFile {
    /// Determines the format of the backing file, with `None` for raw. A file that is declared raw is always treated
    /// as raw, because a guest may have written any header into it.
    fn container(&self, input: &InputFile) -> Result<Option<ContainerFormat>> {
        let name = &input.name;
        let found = detect_format(&input.read(0, HEAD_LEN)?);
        let declared = self.format.as_deref();
        match (declared, found) {
            (Some("raw"), _) | (None, FileKind::Raw) => Ok(None),
            // A fixed VHD has no header, so its first bytes cannot confirm the format.
            (Some("vpc"), _) => Ok(Some(ContainerFormat::Vhd)),
            (_, FileKind::Container(container))
                if declared.is_none_or(|format| format == container.driver()) =>
            {
                Ok(Some(container))
            }
            (_, FileKind::Unreadable(what, _)) => refuse!(
                "the backing file {name:?} is {what}; merge the chain with qemu-img convert, and import the result"
            ),
            (_, FileKind::Compressed(compression)) => {
                refuse!(
                    "the backing file {name:?} is compressed with {}; decompress it first",
                    compression.name()
                )
            }
            (_, _) => refuse!(
                "the backing file {name:?} is not in its declared format {:?}; repair the chain with qemu-img rebase -u",
                declared.unwrap_or_default()
            ),
        }
    }
}
