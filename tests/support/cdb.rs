//! CDBs and parameter lists, laid out as the specifications have them.

pub const TEST_UNIT_READY: [u8; 6] = [0; 6];
pub const SYNCHRONIZE_CACHE: [u8; 10] = [0x35, 0, 0, 0, 0, 0, 0, 0, 0, 0];

/// Bytes from hexadecimal digits, with any spacing.
pub fn hex(text: &str) -> Vec<u8> {
    hex::decode(text.split_whitespace().collect::<String>()).unwrap()
}

/// The value of a big-endian field.
pub fn number(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0, |value, &byte| value << 8 | u64::from(byte))
}

/// A ten-byte block command.
pub fn block10(opcode: u8, flags: u8, lba: u32, blocks: u16) -> Vec<u8> {
    [&[opcode, flags][..], &lba.to_be_bytes(), &[0], &blocks.to_be_bytes(), &[0]].concat()
}

/// A sixteen-byte block command.
pub fn block16(opcode: u8, flags: u8, lba: u64, blocks: u32) -> Vec<u8> {
    [&[opcode, flags][..], &lba.to_be_bytes(), &blocks.to_be_bytes(), &[0, 0]].concat()
}

/// PERSISTENT RESERVE OUT and its parameter list. `flags` is byte 20 of the list.
pub fn reserve_out(
    action: u8,
    kind: u8,
    key: u64,
    action_key: u64,
    flags: u8,
) -> (Vec<u8>, Vec<u8>) {
    let list = [&key.to_be_bytes()[..], &action_key.to_be_bytes(), &[0, 0, 0, 0, flags, 0, 0, 0]];
    (vec![0x5f, action, kind, 0, 0, 0, 0, 0, 24, 0], list.concat())
}

/// `len` bytes that follow from `seed`.
pub fn pattern(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// The guard of SBC-2 4.15.3, worked out bit by bit.
pub fn guard(data: &[u8]) -> u16 {
    data.iter().fold(0, |crc, &byte| {
        (0..8).fold(crc ^ u16::from(byte) << 8, |crc, _| (crc << 1) ^ ((crc >> 15) * 0x8bb7))
    })
}

/// EXTENDED COPY and its list, among the drives with these NAA names and block lengths. A segment has
/// the index and the address of its source and of its destination, and the number of blocks.
pub fn extended_copy(id: u8, drives: &[(u64, u32)], segments: &[[u64; 5]]) -> (Vec<u8>, Vec<u8>) {
    let mut list = format!(
        "{id:02x} 00 {:04x} 00000000 {:08x} 00000000",
        32 * drives.len(),
        28 * segments.len()
    );
    for (name, block_length) in drives {
        list += &format!("e4 00 0000 01 03 00 08 {name:016x} {:024x} {block_length:08x}", 0);
    }
    for [source, from, destination, to, blocks] in segments {
        list += &format!(
            "02 00 0018 {source:04x} {destination:04x} 0000 {blocks:04x} {from:016x} {to:016x}"
        );
    }
    let list = hex(&list);
    (block16(0x83, 0, 0, list.len().try_into().unwrap()), list)
}
