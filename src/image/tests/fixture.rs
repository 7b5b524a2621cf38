//! An image on a simulated host machine, and the operations that tests perform on the image.

use std::fs::File;
use std::io;
use std::path::Path;
use std::sync::Arc;

use proptest::prelude::*;
use tempfile::TempDir;

use crate::image::file::simulation::{FileContent, SimulatedMachine};
use crate::image::{ClearMode, Format, Image, OpenMode, StateUpdate, Wait};
use crate::scsi::Extent;
use crate::scsi::field::to_usize;
use crate::scsi::protection::ProtectionType;

pub const CAPACITY: u64 = 1 << 20;
pub const FORMATS: [Format; 4] = [
    Format { block_length: 512, protection: ProtectionType::Type0 },
    Format { block_length: 528, protection: ProtectionType::Type0 },
    Format { block_length: 512, protection: ProtectionType::Type3 },
    Format { block_length: 4096, protection: ProtectionType::Type3 },
];

#[derive(Clone, Debug)]
pub enum ImageStep {
    /// Fills the blocks with the byte.
    Write(DriveRange, u8),
    Clear(DriveRange, ClearMode),
    Flush,
    /// Saves the byte as the drive's state.
    Save(u8),
    /// Erases the medium, so that all blocks hold this byte, which is 00h or FFh.
    Erase(u8),
    /// Creates the snapshot that has this number as its name.
    Create(u8),
    Revert(u8),
    Delete(u8),
    /// The process is killed, and a new process opens the image.
    Restart,
}

/// A range of the drive, given by its two ends in either order. The unit is 1/2048 of the capacity.
#[derive(Clone, Copy, Debug)]
pub struct DriveRange(pub u16, pub u16);

impl DriveRange {
    pub fn extent(self, format: Format) -> Extent {
        let lba = |end: u16| u64::from(end.min(2048)) * format.blocks_in(CAPACITY) / 2048;
        Extent::between(lba(self.0.min(self.1)), lba(self.0.max(self.1)))
    }
}

pub fn steps() -> impl Strategy<Value = Vec<ImageStep>> {
    let range = || {
        let end = || prop_oneof![0..=2048u16, (0..=4u16).prop_map(|quarter| quarter * 512)];
        // Short writes close to each other often touch the same slices.
        let short = (490..540u16, 1..20u16).prop_map(|(start, len)| DriveRange(start, start + len));
        prop_oneof![(end(), end()).prop_map(|(one, other)| DriveRange(one, other)), short]
    };
    let blank = prop::sample::select(vec![ClearMode::Deallocated, ClearMode::Zeroed]);
    let step = prop_oneof![
        12 => (range(), 1..127u8).prop_map(|(range, byte)| ImageStep::Write(range, byte)),
        3 => (range(), blank).prop_map(|(range, blank)| ImageStep::Clear(range, blank)),
        2 => Just(ImageStep::Flush),
        1 => (1..127u8).prop_map(ImageStep::Save),
        1 => prop::sample::select(vec![0, 0xff]).prop_map(ImageStep::Erase),
        4 => (0..3u8).prop_map(ImageStep::Create),
        2 => (0..3u8).prop_map(ImageStep::Revert),
        2 => (0..3u8).prop_map(ImageStep::Delete),
        1 => Just(ImageStep::Restart),
    ];
    prop::collection::vec(step, 1..40)
}

pub fn state(byte: u8) -> StateUpdate<'static> {
    StateUpdate { state: Some(vec![byte]), flash: None }
}

/// The byte that fills each block, or `None` for a block that is not all one byte. The protection information must
/// have that byte too, except in a block of zeros.
pub fn fill_bytes(image: &Image) -> io::Result<Vec<Option<u8>>> {
    let (blocks, mut found) = (image.reader(Wait::Allowed)?, Vec::new());
    let format = blocks.format();
    let inspect = |_, record: &mut [u8]| {
        let data = if record[0] == 0 { &record[..format.block_len()] } else { record };
        found.push((data[1..] == data[..data.len() - 1]).then_some(data[0]));
        io::Result::Ok(())
    };
    blocks.read(Extent::new(0, format.blocks_in(image.capacity())), inspect).map(|()| found)
}

pub fn write(image: &Image, extent: Extent, byte: u8) -> io::Result<()> {
    let blocks = image.writer(Wait::Allowed)?;
    blocks.write_records(
        extent.lba,
        &vec![byte; to_usize(extent.blocks) * blocks.format().record_len()],
    )
}

pub struct ImageFixture {
    pub image: Image,
    pub machine: Arc<SimulatedMachine>,
    pub format: Format,
    directory: TempDir,
}

impl ImageFixture {
    pub fn new(format: Format, seed: u64) -> Self {
        Self::with_capacity(format, seed, CAPACITY)
    }

    pub fn with_capacity(format: Format, seed: u64, capacity: u64) -> Self {
        Self::create_with(seed, |path| {
            let file = File::create_new(path).unwrap();
            Image::create(file, path, OpenMode::Exclusive, capacity, format, state(0)).unwrap();
        })
    }

    /// Opens the file that a crash has left, and asserts that the file passes the check.
    pub fn from_content(content: &FileContent) -> Self {
        let fixture = Self::create_with(0, |path| content.write_to(path));
        let problems = fixture.image.check(|saved| saved.state().map(drop)).unwrap();
        assert!(problems.is_empty(), "{problems:?}");
        fixture
    }

    /// Opens the image that `make` creates at the given path. `seed` seeds the simulated machine's random choices.
    pub fn create_with(seed: u64, make: impl FnOnce(&Path)) -> Self {
        // The simulation never syncs the real file, so tmpfs will do, and is fastest.
        let directory = TempDir::new_in("/dev/shm").or_else(|_| TempDir::new()).unwrap();
        let path = directory.path().join("image");
        make(&path);
        let machine = SimulatedMachine::install(&path, seed);
        let image = Image::open(&path, OpenMode::Exclusive).unwrap();
        image.recover().unwrap();
        let format = image.current_root().format();
        Self { image, machine, format, directory }
    }

    /// The byte that was last saved as the drive's state.
    pub fn state(&self) -> u8 {
        self.image.current_root().state().unwrap()[0]
    }

    pub fn snapshot_names(&self) -> Vec<u8> {
        self.image.snapshots().iter().map(|snapshot| snapshot.name.parse().unwrap()).collect()
    }

    /// Performs a step as the drive would, and returns whether the step succeeded.
    pub fn run(&mut self, step: &ImageStep) -> bool {
        let (image, format) = (&self.image, self.format);
        let (succeeded, drops_root) = match *step {
            ImageStep::Write(range, byte) => {
                (write(image, range.extent(format), byte).is_ok(), false)
            }
            ImageStep::Clear(range, blank) => (
                image.writer(Wait::Allowed).unwrap().clear(range.extent(format), blank).is_ok(),
                false,
            ),
            ImageStep::Flush => (image.flush(image.error_sequence()).is_ok(), false),
            ImageStep::Save(byte) => (image.save(state(byte)).is_ok(), false),
            ImageStep::Erase(byte) => {
                let pattern = vec![byte; if byte == 0 { 0 } else { format.block_len() }];
                (image.erase(format, &pattern, 0, vec![0]).is_ok(), true)
            }
            ImageStep::Create(name) => (
                image
                    .create_snapshot(
                        &name.to_string(),
                        0,
                        StateUpdate::default(),
                        image.error_sequence(),
                    )
                    .is_ok(),
                false,
            ),
            ImageStep::Revert(name) => (image.revert(&name.to_string()).is_ok(), true),
            ImageStep::Delete(name) => (image.delete_snapshot(&name.to_string()).is_ok(), true),
            ImageStep::Restart => {
                image.file.unlock();
                self.image =
                    Image::open(&self.directory.path().join("image"), OpenMode::Exclusive).unwrap();
                return self.image.recover().is_ok();
            }
        };
        if succeeded && drops_root {
            image.reclaim_space();
            image.shrink();
        }
        succeeded
    }

    #[track_caller]
    pub fn run_all(&mut self, steps: &[ImageStep]) {
        for step in steps {
            assert!(self.run(step), "{step:?}");
        }
    }
}
