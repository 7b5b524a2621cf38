//! Fuzz targets: each one feeds arbitrary bytes to one of sassd's parsers. `fuzz/` runs the targets under libFuzzer,
//! and the tests in this file run them on input from a fixed seed. A target passes if nothing panics and its
//! assertions about the drive hold.

mod commands;
mod control;
mod framing;
mod image;
mod iscsi;
mod profile;

use std::path::PathBuf;
use std::sync::Arc;

use tempfile::TempDir;

pub use commands::commands;
pub use control::control;
pub use framing::framing;
pub use image::image;
pub use iscsi::iscsi;
pub use profile::{dump, profile};

use crate::shelf::Shelf;
use crate::{CreateOptions, Drive, OpenOptions, Personality, ProtectionType};

/// Reads values from the fuzzer's bytes. After the last byte, `byte` returns zeros and `bytes` returns an empty
/// slice.
struct FuzzInput<'a>(&'a [u8]);

impl FuzzInput<'_> {
    fn bytes(&mut self, len: usize) -> &[u8] {
        self.0.split_off(..len.min(self.0.len())).unwrap_or_default()
    }

    fn byte(&mut self) -> u8 {
        self.bytes(1).first().copied().unwrap_or(0)
    }

    fn u16_le(&mut self) -> usize {
        u16::from_le_bytes([self.byte(), self.byte()]).into()
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[usize::from(self.byte()) % choices.len()]
    }
}

/// The personality, block size and protection type of each drive that is fuzzed.
const DRIVE_KINDS: [(Personality, u16, ProtectionType); 6] = [
    (Personality::Ssd400s, 512, ProtectionType::Type0),
    (Personality::Standard, 512, ProtectionType::Type0),
    (Personality::Ssd400s, 528, ProtectionType::Type1),
    (Personality::Ssd400s, 512, ProtectionType::Type2),
    (Personality::Standard, 4096, ProtectionType::Type3),
    (Personality::Standard, 520, ProtectionType::Type2),
];

/// Creates a 1 MiB image of the drive `DRIVE_KINDS[kind]`.
fn create_image(directory: &TempDir, kind: usize) -> PathBuf {
    let (personality, block_size, protection) = DRIVE_KINDS[kind];
    let (capacity, block_size, serial) = (Some(1 << 20), Some(block_size), Some("FUZZ".into()));
    let options = CreateOptions {
        personality,
        block_size,
        protection,
        capacity,
        serial,
        ..Default::default()
    };
    let path = directory.path().join(kind.to_string());
    Drive::create(&path, &options).unwrap();
    path
}

/// Returns the image of a new drive, whose kind `choice` selects. The image is reused by later runs on this thread,
/// so open it only with [`ephemeral_options`].
fn template_image(choice: u8) -> PathBuf {
    thread_local! {
        static DIRECTORY: TempDir = TempDir::new().unwrap();
    }
    let kind = usize::from(choice) % DRIVE_KINDS.len();
    DIRECTORY.with(|directory| {
        let path = directory.path().join(kind.to_string());
        if path.exists() { path } else { create_image(directory, kind) }
    })
}

/// Options that leave the image unchanged. The highest quarter of the values of `choice` turns the timing model on.
fn ephemeral_options(choice: u8) -> OpenOptions {
    OpenOptions {
        ephemeral: true,
        simulated_clock: true,
        drive_timing: choice >= 0xc0,
        ..Default::default()
    }
}

/// Returns a shelf with one ephemeral drive.
fn new_shelf(choice: u8) -> Arc<Shelf> {
    let shelf = Shelf::new(ephemeral_options(choice), || ());
    shelf.add(&template_image(choice), None).unwrap();
    shelf
}

/// Asserts that the drive can save its current state and load that state again.
fn assert_state_round_trips(drive: &Drive) {
    let name = "the state at the end";
    let _ = drive.delete_snapshot(name);
    drive.create_snapshot(name).unwrap();
    drive.revert_snapshot(name).unwrap();
    drive.report(0, 2).unwrap();
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    /// Most fields of most formats are zero or small, so uniformly random bytes would rarely pass the first check.
    fn mostly_small_bytes(len: usize) -> impl Strategy<Value = Vec<u8>> {
        vec(prop_oneof![3 => Just(0), 2 => 0..5u8, 3 => any::<u8>()], 0..len)
    }

    /// The example requests from docs/control.md, with their numbers replaced and sometimes one character removed.
    fn control_requests() -> impl Strategy<Value = String> {
        let lines = include_str!("../../docs/control.md").lines();
        let lines: Vec<_> = lines.filter(|line| line.starts_with(r#"{"command""#)).collect();
        let numbers = vec(prop_oneof![0..3u64, 0..3000u64, Just(u64::MAX)], 9);
        let request = (prop::sample::select(lines), numbers, 0..400usize).prop_map(
            |(line, numbers, removed_index)| {
                let mut line = (0..).zip(numbers).fold(line.into(), |line: String, (n, number)| {
                    String::from_utf8(super::image::replace_number(line.as_bytes(), n, number))
                        .unwrap()
                });
                if removed_index < line.len() {
                    line.remove(removed_index);
                }
                line + "\n"
            },
        );
        vec(request, 0..30).prop_map(|lines| lines.concat())
    }

    proptest! {
        #![proptest_config(crate::seeded(400))]

        #[test]
        fn any_commands(input in mostly_small_bytes(4000)) {
            super::commands(&input);
        }

        #[test]
        fn any_rings(input in mostly_small_bytes(1500)) {
            super::framing(&input);
        }

        #[test]
        fn any_iscsi_requests(input in mostly_small_bytes(600)) {
            super::iscsi(&input);
        }

        #[test]
        fn any_image(input in vec(any::<u8>(), 0..20)) {
            super::image(&input);
        }

        #[test]
        fn any_control_requests(lines in control_requests()) {
            super::control(lines.as_bytes());
        }
    }
}
