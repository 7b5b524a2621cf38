//! READ, WRITE, VERIFY, WRITE AND VERIFY, WRITE SAME and SYNCHRONIZE CACHE without protection
//! information (§16.15 to §16.18, §16.43 to §16.62).

use super::*;

const BYTE_CHECK: u8 = 0x02;

/// A block command, whose operation code decides its length.
fn block(opcode: u8, flags: u8, lba: u32, blocks: u16) -> Vec<u8> {
    match opcode >> 5 {
        0 => hex(&format!("{opcode:02x} {lba:06x} {:02x} 00", blocks & 0xff)),
        4 => block16(opcode, flags, lba.into(), blocks.into()),
        5 => hex(&format!("{opcode:02x} {flags:02x} {lba:08x} {blocks:08x} 00 00")),
        _ => block10(opcode, flags, lba, blocks),
    }
}

const READS: [u8; 4] = [0x08, 0x28, 0xa8, 0x88];
const WRITES: [u8; 7] = [0x0a, 0x2a, 0xaa, 0x8a, 0x2e, 0xae, 0x8e];
const VERIFIES: [u8; 3] = [0x2f, 0xaf, 0x8f];

#[test]
fn every_read_returns_what_every_write_wrote() {
    let rig = Rig::new();
    let host = rig.first();
    for write in WRITES {
        let (lba, data) = (BLOCKS - 3, pattern(write.into(), 1536));
        host.send(&block(write, 0, lba, 3), &data).good();
        for read in READS {
            assert_eq!(rig.second().receive(&block(read, 0, lba, 3), 1536).good(), data);
        }
    }
}

#[test]
fn a_length_of_zero_means_256_blocks_in_six_bytes_and_none_in_more() {
    let rig = Rig::new();
    let (host, data) = (rig.first(), pattern(1, 256 * 512));
    host.send(&block(0x0a, 0, 0x1_0001, 0), &data).good();
    for opcode in [&WRITES[1..], &VERIFIES].concat() {
        let response = host.send(&block(opcode, 0, 0x1_0001, 0), &[0; 512]);
        assert_eq!((response.residual, response.is_good()), (512, true));
    }
    for opcode in &READS[1..] {
        assert_eq!(host.receive(&block(*opcode, 0, 0x1_0001, 0), 512).good(), [0; 0]);
    }
    assert_eq!(host.receive(&block(0x08, 0, 0x1_0001, 0), 257 * 512).good(), data);
}

#[test]
fn dpo_fua_and_fua_nv_are_accepted() {
    let rig = Rig::new();
    let host = rig.first();
    for (write, read) in [(0x2a, 0x28), (0xaa, 0xa8), (0x8a, 0x88)] {
        host.send(&block(write, 0x1a, 9, 1), &[write; 512]).good();
        assert_eq!(host.receive(&block(read, 0x1a, 9, 1), 512).good(), [write; 512]);
    }
}

#[test]
fn no_command_reaches_past_the_last_block() {
    let rig = Rig::new();
    let host = rig.first();
    for opcode in [&READS[..], &WRITES, &VERIFIES, &[0x41, 0x93, 0x35, 0x91]].concat() {
        for (lba, blocks) in [(BLOCKS - 1, 2), (BLOCKS, 1), (BLOCKS, 0)] {
            let response = host.send(&block(opcode, 0, lba, blocks), &[1; 1024]);
            assert_eq!(response.residual, 1024);
            assert_eq!(information(&response.check(5, 0x21, 0)), u64::from(BLOCKS));
        }
    }
    assert_eq!(host.read(BLOCKS - 1, 1).good(), [0; 512]);
}

#[test]
fn a_transfer_may_be_as_long_as_page_b0_says() {
    let rig = Rig::new();
    let host = rig.first();
    assert_eq!(host.receive(&block16(0x88, 0, 0, 0x1_0000), 32 << 20).good().len(), 32 << 20);
    host.command(&block16(0x88, 0, 0, 0x1_0001)).refused(Cdb(10));
    host.ask("aa 00 00000000 00010001 00 00").refused(Cdb(6));
    // Without data there is no limit.
    host.command(&block16(0x8f, 0, 0, BLOCKS)).good();
}

#[test]
fn a_larger_buffer_leaves_a_residual_and_a_smaller_one_moves_nothing() {
    let rig = Rig::new();
    let host = rig.first();
    for opcode in WRITES {
        let response = host.send(&block(opcode, 0, 0, 2), &[opcode; 1600]);
        assert_eq!((response.residual, response.is_good()), (576, true));
        host.send(&block(opcode, 0, 0, 2), &[0; 1023]).overrun(1023);
        host.receive(&block(opcode, 0, 0, 2), 1024).overrun(1024);
        assert_eq!(host.read(0, 3).good(), [[opcode; 512], [opcode; 512], [0; 512]].concat());
    }
    for opcode in READS {
        let response = host.receive(&block(opcode, 0, 0, 2), 1600);
        assert_eq!((response.residual, response.good().len()), (576, 1024));
        host.receive(&block(opcode, 0, 0, 2), 1023).overrun(1023);
        host.send(&block(opcode, 0, 0, 2), &[0; 1024]).overrun(1024);
    }
    host.send(&block(0x2f, BYTE_CHECK, 0, 2), &[0; 512]).overrun(512);
    host.send(&block(0x41, 0, 0, 2), &[0; 511]).overrun(511);
    assert_eq!(host.read(0, 1).good(), [0x8e; 512]);
}

#[test]
fn a_miscompare_names_the_first_block_that_differs() {
    let rig = Rig::new();
    let (host, data) = (rig.first(), pattern(1, 2048));
    host.write(0x100, &data).good();
    let mut wrong = data.clone();
    (wrong[1100], wrong[2000]) = (!wrong[1100], !wrong[2000]);
    for opcode in VERIFIES {
        host.send(&block(opcode, BYTE_CHECK, 0x100, 4), &data).good();
        let response = host.send(&block(opcode, BYTE_CHECK, 0x100, 4), &wrong);
        assert_eq!(response.residual, 512);
        response.sense_is("f0 00 0e 00000102 18 00000000 1d 00 00 000000 0000 f535");
        // Without ByteChk the buffer is not looked at.
        let response = host.send(&block(opcode, 0, 0x100, 4), &wrong);
        assert_eq!((response.residual, response.is_good()), (2048, true));
    }
    host.send(&block(0x2f, BYTE_CHECK, 0x200, 1), &[0; 512]).good();
    host.send(&block(0x2f, BYTE_CHECK, 0x200, 1), &[1; 512]).check(0xe, 0x1d, 0);
}

#[test]
fn write_and_verify_can_compare_what_it_wrote() {
    let rig = Rig::new();
    let host = rig.first();
    for opcode in [0x2e, 0xae, 0x8e] {
        let data = pattern(opcode.into(), 2048);
        host.send(&block(opcode, BYTE_CHECK, 7, 4), &data).good();
        assert_eq!(host.read(7, 4).good(), data);
    }
    assert_eq!(host.log_counters(0x05)[5], 3 * 2048);
}

#[test]
fn write_same_fills_its_blocks_and_with_a_count_of_zero_all_the_rest() {
    let rig = Rig::new();
    let host = rig.first();
    for opcode in [0x41, 0x93] {
        let (data, zeros) = (pattern(opcode.into(), 512), vec![0; 512]);
        let response = host.send(&block(opcode, 0, 11, 9000), &data.repeat(2));
        assert_eq!((response.residual, response.is_good()), (512, true));
        assert!(host.read(10, 9002).good() == [&zeros[..], &data.repeat(9000), &zeros].concat());

        host.send(&block(opcode, 0, BLOCKS - 3, 0), &data).good();
        assert_eq!(host.read(BLOCKS - 4, 4).good(), [zeros, data.repeat(3)].concat());
    }
    assert_eq!(host.log_counters(0x02)[5], 2 * 9003 * 512);
}

#[test]
fn write_same_of_zeros_keeps_the_file_sparse() {
    let rig = Rig::full_size();
    let host = rig.first();
    host.write(0, &vec![1; 16 << 20]).good();
    let before = rig.bytes_on_disk();
    host.send(&block16(0x93, 0, 1, 0), &[0; 512]).good();
    assert!(rig.bytes_on_disk() < before - (15 << 20));
    assert_eq!(host.read(0, 2).good(), [[1; 512], [0; 512]].concat());
    assert_eq!(rig.restart().first().read(0x7fff, 1).good(), [0; 512]);
}

#[test]
fn synchronize_cache_takes_any_range_on_the_medium() {
    let rig = Rig::new();
    let host = rig.first();
    host.write(0, &[1; 512]).good();
    for opcode in [0x35, 0x91] {
        for (lba, blocks) in [(0, 0), (0, 1), (BLOCKS - 1, 0), (BLOCKS - 1, 1)] {
            host.command(&block(opcode, 0, lba, blocks)).good();
        }
    }
    assert_eq!(rig.restart().first().read(0, 1).good(), [1; 512]);
}

#[test]
fn no_protect_field_may_be_set_without_protection_information() {
    let rig = Rig::new();
    let host = rig.first();
    for opcode in [&READS[1..], &WRITES[1..], &VERIFIES, &[0x41, 0x93]].concat() {
        for protect in 1..8 {
            host.send(&block(opcode, protect << 5, 0, 1), &[0; 520]).refused(CdbBit(1, 7));
        }
    }
}
