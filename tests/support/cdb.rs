//! Builders for CDBs and parameter lists, written from the specifications and not from the code under test.

pub const TEST_UNIT_READY: [u8; 6] = [0; 6];
pub const SYNCHRONIZE_CACHE: [u8; 10] = [0x35, 0, 0, 0, 0, 0, 0, 0, 0, 0];

/// Decodes hexadecimal digits, and ignores white space.
pub fn hex(text: &str) -> Vec<u8> {
    hex::decode(text.split_whitespace().collect::<String>()).unwrap()
}

/// Decodes a big-endian unsigned integer of up to eight bytes.
pub fn be_uint(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0, |value, &byte| value << 8 | u64::from(byte))
}

/// Builds a CDB with the layout of READ (10). `flags` is byte 1.
pub fn block10(opcode: u8, flags: u8, lba: u32, blocks: u16) -> Vec<u8> {
    [&[opcode, flags][..], &lba.to_be_bytes(), &[0], &blocks.to_be_bytes(), &[0]].concat()
}

/// Builds a CDB with the layout of READ (16). `flags` is byte 1.
pub fn block16(opcode: u8, flags: u8, lba: u64, blocks: u32) -> Vec<u8> {
    [&[opcode, flags][..], &lba.to_be_bytes(), &blocks.to_be_bytes(), &[0, 0]].concat()
}

/// Builds the CDB and the parameter list of PERSISTENT RESERVE OUT. `kind` is the scope and the type of the
/// reservation, and `flags` is byte 20 of the list.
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

/// Returns pseudo-random bytes. The same seed gives the same bytes.
pub fn random_bytes(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// Computes the guard tag of protection information (SBC-2 4.15.3), bit by bit.
pub fn guard_crc(data: &[u8]) -> u16 {
    data.iter().fold(0, |crc, &byte| {
        (0..8).fold(crc ^ u16::from(byte) << 8, |crc, _| (crc << 1) ^ ((crc >> 15) * 0x8bb7))
    })
}

/// Builds the CDB and the parameter list of EXTENDED COPY. `id` is the list identifier.
///
/// Each drive is an NAA name and a block length. Each segment is `[source, source LBA, destination, destination LBA,
/// blocks]`, where the source and the destination are indexes into `drives`.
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
