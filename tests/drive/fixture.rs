//! The fixture of these tests: a drive in a temporary directory, and the initiators that send it commands.

use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::time::Duration;

use sassd::{
    Command, CreateOptions, Drive, Extent, Nexus, OpenOptions, Outcome, Personality, Port,
    Response, Status,
};
use tempfile::TempDir;

use crate::cdb;

/// The capacity of the drive in 512-byte blocks, unless a test sets another.
pub const BLOCKS: u32 = 131_072;

/// An open drive whose image is deleted with this value. The drive has a simulated clock by default.
pub struct DriveFixture {
    pub drive: Drive,
    pub image: PathBuf,
    options: OpenOptions,
    directory: TempDir,
}

impl DriveFixture {
    /// Creates a 64 MiB SSD400S.B with the serial number TEST0001.
    pub fn new() -> Self {
        Self::with_options(|_, _| ())
    }

    /// Like `new`, but with the `standard` personality.
    pub fn standard() -> Self {
        Self::with_options(|create, _| create.personality = Personality::Standard)
    }

    /// Like `new`, but lets `change` adjust the options first.
    pub fn with_options(change: impl FnOnce(&mut CreateOptions, &mut OpenOptions)) -> Self {
        Self::in_directory(TempDir::new().unwrap(), change)
    }

    /// Like `with_options`, but keeps the image in /dev/shm. A test that creates hundreds of drives would
    /// otherwise spend most of its time waiting for syncs.
    pub fn in_memory(change: impl FnOnce(&mut CreateOptions, &mut OpenOptions)) -> Self {
        Self::in_directory(TempDir::new_in("/dev/shm").or_else(|_| TempDir::new()).unwrap(), change)
    }

    fn in_directory(
        directory: TempDir,
        change: impl FnOnce(&mut CreateOptions, &mut OpenOptions),
    ) -> Self {
        let (mut create, mut options) = (CreateOptions::default(), OpenOptions::default());
        (create.capacity, create.serial) = (Some(u64::from(BLOCKS) * 512), Some("TEST0001".into()));
        options.simulated_clock = true;
        change(&mut create, &mut options);
        let image = directory.path().join("drive.sassd");
        Drive::create(&image, &create).unwrap();
        Self { drive: Drive::open(&image, &options).unwrap(), image, options, directory }
    }

    /// Closes the image and opens it again.
    pub fn restart(self) -> Self {
        let Self { drive, image, options, directory } = self;
        drive.close().unwrap();
        Self { drive: Drive::open(&image, &options).unwrap(), image, options, directory }
    }

    /// Returns the initiator with this host number on `port`, and leaves its unit attentions pending.
    pub fn initiator_with_attentions(&self, host_number: u8, port: Port) -> Initiator<'_> {
        Initiator { drive: &self.drive, nexus: Nexus::new(host_number, port).unwrap() }
    }

    /// Returns the initiator with this host number on `port`, and clears its unit attentions.
    pub fn initiator(&self, host_number: u8, port: Port) -> Initiator<'_> {
        let initiator = self.initiator_with_attentions(host_number, port);
        initiator.take_attentions();
        initiator
    }

    pub fn bytes_on_disk(&self) -> u64 {
        self.image.metadata().unwrap().blocks() * 512
    }

    pub fn add_unrecoverable_blocks(&self, lba: u64, blocks: u64) {
        self.drive.add_bad_blocks(Extent::new(lba, blocks), false).unwrap();
    }

    pub fn add_recoverable_blocks(&self, lba: u64, blocks: u64) {
        self.drive.add_bad_blocks(Extent::new(lba, blocks), true).unwrap();
    }

    /// Moves the drive's clock forward.
    pub fn advance(&self, time: Duration) {
        self.drive.advance_clock(time).unwrap();
    }
}

/// An initiator that sends its commands through one I_T nexus.
#[derive(Clone, Copy)]
pub struct Initiator<'a> {
    pub drive: &'a Drive,
    pub nexus: Nexus,
}

impl Initiator<'_> {
    pub fn execute(&self, command: Command) -> Response {
        self.drive.execute(self.nexus, command)
    }

    /// Executes a command that transfers no data.
    pub fn command(&self, cdb: &[u8]) -> Response {
        self.execute(Command::new(cdb))
    }

    /// Executes a command that receives up to `len` bytes.
    pub fn receive(&self, cdb: &[u8], len: usize) -> Response {
        self.execute(Command::new(cdb).data_in(len))
    }

    /// Executes a command that sends `data`.
    pub fn send(&self, cdb: &[u8], data: &[u8]) -> Response {
        self.execute(Command::new(cdb).data_out(data))
    }

    pub fn test_unit_ready(&self) -> Response {
        self.command(&cdb::TEST_UNIT_READY)
    }

    /// Reads 512-byte blocks.
    pub fn read(&self, lba: u32, blocks: u16) -> Response {
        self.receive(&cdb::block10(0x28, 0, lba, blocks), usize::from(blocks) * 512)
    }

    /// Writes 512-byte blocks.
    pub fn write(&self, lba: u32, data: &[u8]) -> Response {
        self.send(&cdb::block10(0x2a, 0, lba, (data.len() / 512).try_into().unwrap()), data)
    }

    pub fn request_sense(&self) -> Vec<u8> {
        self.receive(&[0x03, 0, 0, 0, 252, 0], 252).expect_good()
    }

    /// Returns a mode page without the mode parameter header. The top two bits of `page` are the page control
    /// field, so a plain page code gives the current values.
    pub fn mode_page(&self, page: u8, subpage: u8) -> Vec<u8> {
        self.receive(&[0x5a, 0x08, page, subpage, 0, 0, 0, 0x10, 0, 0], 0x1000)
            .expect_good()
            .split_off(8)
    }

    /// Reads a mode page, applies `change` to it, and sends it back with MODE SELECT. `save` is the SP bit.
    pub fn edit_mode_page(
        &self,
        page: u8,
        subpage: u8,
        save: bool,
        change: impl FnOnce(&mut [u8]),
    ) -> Response {
        let mut bytes = self.mode_page(page, subpage);
        bytes[0] &= 0x7f;
        change(&mut bytes);
        let flags = 0x10 | u8::from(save);
        match u8::try_from(4 + bytes.len()) {
            Ok(len) => self.send(&[0x15, flags, 0, 0, len, 0], &[&[0; 4], &bytes[..]].concat()),
            Err(_) => {
                let cdb = cdb::block10(0x55, flags, 0, (8 + bytes.len()).try_into().unwrap());
                self.send(&cdb, &[&[0; 8], &bytes[..]].concat())
            }
        }
    }

    pub fn log_page(&self, page: u8) -> Vec<u8> {
        self.receive(&[0x4d, 0, 0x40 | page, 0, 0, 0, 0, 0xff, 0xff, 0], 0xffff).expect_good()
    }

    /// Returns the values of a log page's parameters, in order.
    pub fn log_values(&self, page: u8) -> Vec<Vec<u8>> {
        let data = self.log_page(page);
        let (mut rest, mut values) = (&data[4..], Vec::new());
        while !rest.is_empty() {
            let (parameter, next) = rest.split_at(4 + usize::from(rest[3]));
            values.push(parameter[4..].to_vec());
            rest = next;
        }
        values
    }

    /// The values of a log page's parameters. For an error counter page (02h, 03h or 05h) they are: corrected
    /// without delay, corrected with delay, retries, corrected in all, correction attempts, bytes processed, and
    /// uncorrected.
    pub fn log_counters(&self, page: u8) -> Vec<u64> {
        self.log_values(page).iter().map(|value| cdb::be_uint(value)).collect()
    }

    pub fn grown_defect_count(&self) -> u64 {
        cdb::be_uint(
            &self.receive(&cdb::hex("b7 0d 00000000 00000008 00 00"), 8).expect_good()[4..],
        ) / 8
    }

    /// Clears the unit attentions, and returns their ASC and ASCQ in order.
    pub fn take_attentions(&self) -> Vec<(u8, u8)> {
        let next = || self.test_unit_ready().sense_code().filter(|(key, ..)| *key == 0x6);
        std::iter::from_fn(next).map(|(_, asc, ascq)| (asc, ascq)).take(100).collect()
    }
}

/// Assertions on how a command completed.
pub trait Expect {
    /// Asserts that the status is GOOD, and returns the data.
    fn expect_good(self) -> Vec<u8>;
    /// Asserts that the command has this sense key, ASC and ASCQ, and returns the sense data.
    fn expect_sense(self, key: u8, asc: u8, ascq: u8) -> Vec<u8>;
    fn expect_status(self, status: Status);
}

impl Expect for Response {
    #[track_caller]
    fn expect_good(self) -> Vec<u8> {
        assert!(self.is_good(), "{:?} with sense {:02x?}", self.outcome, self.sense_code());
        self.data
    }

    #[track_caller]
    fn expect_sense(self, key: u8, asc: u8, ascq: u8) -> Vec<u8> {
        let (found, wanted) = (self.sense_code(), (key, asc, ascq));
        assert!(found == Some(wanted), "{:?} with {found:02x?}, not {wanted:02x?}", self.outcome);
        self.sense
    }

    #[track_caller]
    fn expect_status(self, status: Status) {
        assert_eq!(self.outcome, Outcome::Status(status), "sense {:02x?}", self.sense_code());
    }
}
