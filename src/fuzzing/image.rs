//! Fuzzes the code that opens, checks and repairs images. The fuzzer changes an image's metadata and then corrects
//! the checksums, so that the changed data reaches the parsers.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::Duration;

use tempfile::TempDir;
use zerocopy::IntoBytes;

use super::{FuzzInput, create_image, ephemeral_options};
use crate::image::head::{HEADER_OFFSETS, SUPERBLOCK_OFFSETS, Superblock};
use crate::image::layout::{self, SECTOR};
use crate::image::map_log::LogRecord;
use crate::image::piece::Piece;
use crate::scsi::field::low32;
use crate::scsi::wire::operation_code::PERSISTENT_RESERVE_OUT;
use crate::scsi::wire::reservations::PrOutParameters;
use crate::{Drive, Extent, HealthSetting, Nexus, OpenOptions, ScsiCommand};

const WRITE_6: u8 = 0x0a;

/// CDBs that together read, and then change, every part of a drive's saved state.
const STATE_CDBS: &str = "00 00 1a003fffff 5e03000000000010 5e01000000000010 37001d0000000010 a305000000000000ff \
    4d00500000000010 4d00550000000010 4d005a0000000010 4d006f0000000010 4d00770000000010 4d00480000000010 \
    4d004e0000000010 4d004f0000000010 4d00430000000010 4d00510000000010 1201830100 1201030100 25 0800000008 \
    0a00000008 1d20 5f0600000000000018 4c02 1b00000000 1b00000001 04";

/// Sends the first `len` commands of [`STATE_CDBS`].
fn exercise_state(drive: &Drive, len: usize) {
    for cdb in STATE_CDBS.split(' ').take(len) {
        let cdb = hex::decode(cdb).unwrap();
        let mut list = vec![0; 1 << 15];
        // For PERSISTENT RESERVE OUT, a key and APTPL.
        let register = PrOutParameters {
            service_action_key: 1.into(),
            flags: PrOutParameters::APTPL,
            ..Default::default()
        };
        register.write_to_prefix(&mut list).unwrap();
        let command = match cdb[0] {
            WRITE_6 | PERSISTENT_RESERVE_OUT => ScsiCommand::new(&cdb).data_out(list),
            _ => ScsiCommand::new(&cdb).data_in(list.len()),
        };
        drive.execute(Nexus::default(), command);
    }
    let _ = drive.advance_clock(Duration::from_secs(100));
}

/// A file's length, and the offset and the bytes of each run of pages that are not zeros.
type SparseFile = (u64, Vec<(u64, Vec<u8>)>);

/// Makes an image of the drive `DRIVE_KINDS[kind]` that has data in each of its structures.
fn used_image(kind: usize) -> SparseFile {
    let directory = TempDir::new().unwrap();
    let path = create_image(&directory, kind);
    let drive =
        Drive::open(&path, &OpenOptions { ephemeral: false, ..ephemeral_options(0) }).unwrap();
    drive.add_bad_blocks(Extent::new(100, 2), false).unwrap();
    drive.set(&[HealthSetting::Reserve(90)]).unwrap();
    // The first 24 commands end with PERSISTENT RESERVE OUT, and the first 22 end with WRITE (6).
    exercise_state(&drive, 24);
    drive.create_snapshot("kept").unwrap();
    exercise_state(&drive, 22);
    drive.close().unwrap();
    let bytes = std::fs::read(path).unwrap();
    let runs = crate::image::nonzero_runs(&bytes, 4096).into_iter();
    (bytes.len() as u64, runs.map(|run| (run.start as u64, bytes[run].into())).collect())
}

/// Returns JSON text with its `n`th number replaced. `n` wraps around if the text has fewer numbers.
pub(super) fn replace_number(text: &[u8], n: usize, number: u64) -> Vec<u8> {
    let mut parts: Vec<&[u8]> =
        text.chunk_by(|one, next| one.is_ascii_digit() == next.is_ascii_digit()).collect();
    let numbers: Vec<usize> = (1..parts.len())
        .filter(|&at| {
            b":,[".contains(parts[at - 1].last().unwrap()) && parts[at][0].is_ascii_digit()
        })
        .collect();
    let number = number.to_string();
    if let Some(n) = n.checked_rem(numbers.len()) {
        parts[numbers[n]] = number.as_bytes();
    }
    parts.concat()
}

fn read(file: &File, offset: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len.min(1 << 18)];
    let _ = file.read_exact_at(&mut bytes, offset);
    bytes
}

/// The pieces that `parent` refers to, given its bytes. A piece is a checksummed block of the image's metadata: a
/// branch of a tree, or a leaf, which may hold JSON.
fn children(parent: Piece, bytes: &[u8]) -> Vec<Piece> {
    if parent.height > 0 {
        return bytes.chunks_exact(1 + Piece::LEN).map(|entry| Piece::parse(&entry[1..])).collect();
    }
    let starts = (0..bytes.len()).filter(|&at| bytes[at..].starts_with(br#"{"cluster""#));
    let parse =
        |at: usize| serde_json::Deserializer::from_slice(&bytes[at..]).into_iter().next()?.ok();
    starts.filter_map(parse).filter(|piece: &Piece| piece.len > 0).collect()
}

/// Changes `piece` or one of its descendants. Appends the changed piece to the file, and returns its new location.
fn mutate_piece(file: &File, piece: Piece, input: &mut FuzzInput) -> Piece {
    let mut bytes = read(file, piece.copy_offsets().next().unwrap(), piece.len as usize);
    let (children, mutation, at) = (children(piece, &bytes), input.byte(), input.u16_le());
    if !children.is_empty() && mutation % 8 != 0 {
        let (at, old) = (at % children.len(), children[at % children.len()]);
        let new = mutate_piece(file, old, input);
        if piece.height > 0 {
            bytes[at * (1 + Piece::LEN) + 1..][..Piece::LEN].copy_from_slice(&new.to_bytes());
        } else {
            let [new, old] = [new, old].map(|piece| serde_json::to_string(&piece).unwrap());
            bytes = String::from_utf8_lossy(&bytes).replacen(&old, &new, 1).into();
        }
    } else if bytes.starts_with(b"{") && mutation < 0xc0 {
        let base =
            input.pick(&[0, 0xff, 0xffff, u32::MAX.into(), u64::MAX, 1 << 26, 2048, 1 << 63]);
        bytes = replace_number(&bytes, at, base ^ u64::from(input.byte() >> (mutation % 8)));
    } else if let Some(at) = at.checked_rem(bytes.len()) {
        let removed = at..bytes.len().min(at + usize::from(mutation >> 4 & 3));
        bytes.splice(removed, input.bytes(usize::from(mutation >> 2 & 3)).to_vec());
    }
    let cluster = low32(file.metadata().unwrap().len().div_ceil(layout::CLUSTER));
    let (len, crc) = (low32(bytes.len() as u64), layout::crc(&bytes));
    let piece = Piece { cluster, offset: 0, len, crc, ..piece };
    piece.copy_offsets().for_each(|at| file.write_all_at(&bytes, at).unwrap());
    file.set_len(layout::cluster_offset(cluster + 1)).unwrap();
    piece
}

/// Changes one of these: a header or superblock, the map log, the journal, the catalog or the current root.
fn mutate_image(file: &File, input: &mut FuzzInput) {
    let write = |places: [usize; 2], sector: &[u8]| {
        places.into_iter().for_each(|at| file.write_all_at(sector, at as u64).unwrap());
    };
    let Some(mut superblock) = Superblock::parse(&read(file, SUPERBLOCK_OFFSETS[0] as u64, SECTOR))
    else {
        return;
    };
    match input.byte() {
        0..12 => {
            let (places, at) =
                (input.pick(&[HEADER_OFFSETS, SUPERBLOCK_OFFSETS]), input.byte() % 0x84);
            let mut sector = read(file, places[0] as u64, SECTOR);
            sector[usize::from(at)] = input.byte();
            layout::seal(&mut sector);
            return write(places, &sector);
        }
        12..32 => {
            let (index, count, source) =
                (usize::from(input.byte() % 8), input.byte(), input.byte().into());
            let slices = u32::from(input.byte() % 66)..u32::from(count);
            let checksums = vec![
                layout::crc(&[0; 4096]);
                if source < layout::FIRST_CLUSTER { 0 } else { slices.len() }
            ];
            let record = match input.byte() % 3 {
                0 => LogRecord::Fill { entries: index..index + usize::from(count), source },
                1 => LogRecord::Move { index, slices, source, checksums },
                _ => LogRecord::Link(source),
            };
            file.write_all_at(&record.to_bytes(superblock.generation), layout::LOG_OFFSET).unwrap();
        }
        32..36 => {
            let mut entry = [input.bytes(8), &[0, 0, 0x10, 0x08], &[1; 4108]].concat();
            layout::seal(&mut entry);
            file.write_all_at(&entry, layout::JOURNAL_OFFSET).unwrap();
        }
        36..128 => superblock.catalog = mutate_piece(file, superblock.catalog, input),
        _ => superblock.current = mutate_piece(file, superblock.current, input),
    }
    superblock.file_len = file.metadata().unwrap().len();
    write(SUPERBLOCK_OFFSETS, &superblock.to_bytes());
}

fn check_open_and_repair(path: &Path) {
    let is_valid = crate::drive::check(path).is_ok_and(|problems| problems.is_empty());
    let opened = Drive::open(path, &ephemeral_options(0));
    assert!(opened.is_ok() || !is_valid, "check passes an image that does not open");
    if let Ok(drive) = opened {
        drive.report(0, 1).unwrap();
        exercise_state(&drive, usize::MAX);
        for snapshot in drive.snapshots() {
            assert!(drive.revert_snapshot(&snapshot.name).is_ok() || !is_valid);
            exercise_state(&drive, usize::MAX);
        }
    }
    if !is_valid && crate::drive::repair(path).unwrap().is_some() {
        assert_eq!(crate::drive::check(path).unwrap(), [""; 0], "a repair leaves damage");
    }
}

pub fn image(bytes: &[u8]) {
    thread_local! {
        static IMAGES: [SparseFile; 2] = [2, 4].map(used_image);
    }
    let (mut input, file) = (FuzzInput(bytes), tempfile::NamedTempFile::new().unwrap());
    IMAGES.with(|images| {
        let (len, runs) = &images[usize::from(input.byte() % 2)];
        file.as_file().set_len(*len).unwrap();
        runs.iter().for_each(|(offset, run)| file.as_file().write_all_at(run, *offset).unwrap());
    });
    for _ in 0..8 {
        if !input.0.is_empty() {
            mutate_image(file.as_file(), &mut input);
        }
    }
    check_open_and_repair(file.path());
}
