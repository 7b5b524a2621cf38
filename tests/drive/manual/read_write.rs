//! READ, WRITE, VERIFY, WRITE AND VERIFY, WRITE SAME and SYNCHRONIZE CACHE without protection
//! information (§16.15 to §16.18, §16.43 to §16.62).

use super::*;

const BYTE_CHECK: u8 = 0x02;

/// Builds the CDB of a block command. The group of the operation code decides the length of the CDB.
fn block_cdb(opcode: u8, flags: u8, lba: u32, blocks: u16) -> Vec<u8> {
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
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator_a();
    for write in WRITES {
        let (lba, data) = (BLOCKS - 3, random_bytes(write.into(), 1536));
        initiator.send(&block_cdb(write, 0, lba, 3), &data).expect_good();
        for read in READS {
            assert_eq!(
                fixture.initiator_b().receive(&block_cdb(read, 0, lba, 3), 1536).expect_good(),
                data
            );
        }
    }
}

#[test]
fn a_transfer_length_of_zero_means_256_blocks_only_in_six_byte_cdbs() {
    let fixture = DriveFixture::new();
    let (initiator, data) = (fixture.initiator_a(), random_bytes(1, 256 * 512));
    initiator.send(&block_cdb(0x0a, 0, 0x1_0001, 0), &data).expect_good();
    for opcode in [&WRITES[1..], &VERIFIES].concat() {
        let response = initiator.send(&block_cdb(opcode, 0, 0x1_0001, 0), &[0; 512]);
        assert_eq!((response.residual, response.is_good()), (512, true));
    }
    for opcode in &READS[1..] {
        assert_eq!(
            initiator.receive(&block_cdb(*opcode, 0, 0x1_0001, 0), 512).expect_good(),
            [0; 0]
        );
    }
    assert_eq!(initiator.receive(&block_cdb(0x08, 0, 0x1_0001, 0), 257 * 512).expect_good(), data);
}

#[test]
fn dpo_fua_and_fua_nv_are_accepted() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator_a();
    for (write, read) in [(0x2a, 0x28), (0xaa, 0xa8), (0x8a, 0x88)] {
        initiator.send(&block_cdb(write, 0x1a, 9, 1), &[write; 512]).expect_good();
        assert_eq!(
            initiator.receive(&block_cdb(read, 0x1a, 9, 1), 512).expect_good(),
            [write; 512]
        );
    }
}

#[test]
fn every_command_refuses_a_range_past_the_last_block() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator_a();
    for opcode in [&READS[..], &WRITES, &VERIFIES, &[0x41, 0x93, 0x35, 0x91]].concat() {
        for (lba, blocks) in [(BLOCKS - 1, 2), (BLOCKS, 1), (BLOCKS, 0)] {
            let response = initiator.send(&block_cdb(opcode, 0, lba, blocks), &[1; 1024]);
            assert_eq!(response.residual, 1024);
            assert_eq!(information_field(&response.expect_sense(5, 0x21, 0)), u64::from(BLOCKS));
        }
    }
    assert_eq!(initiator.read(BLOCKS - 1, 1).expect_good(), [0; 512]);
}

#[test]
fn the_maximum_transfer_length_of_page_b0_is_enforced() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator_a();
    assert_eq!(
        initiator.receive(&block16(0x88, 0, 0, 0x1_0000), 32 << 20).expect_good().len(),
        32 << 20
    );
    initiator.command(&block16(0x88, 0, 0, 0x1_0001)).expect_invalid_field(Cdb(10));
    initiator.receive_hex("aa 00 00000000 00010001 00 00").expect_invalid_field(Cdb(6));
    // A command that transfers no data has no length limit.
    initiator.command(&block16(0x8f, 0, 0, BLOCKS)).expect_good();
}

#[test]
fn a_larger_buffer_leaves_a_residual_and_a_smaller_buffer_transfers_nothing() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator_a();
    for opcode in WRITES {
        let response = initiator.send(&block_cdb(opcode, 0, 0, 2), &[opcode; 1600]);
        assert_eq!((response.residual, response.is_good()), (576, true));
        initiator.send(&block_cdb(opcode, 0, 0, 2), &[0; 1023]).expect_overrun(1023);
        initiator.receive(&block_cdb(opcode, 0, 0, 2), 1024).expect_overrun(1024);
        assert_eq!(
            initiator.read(0, 3).expect_good(),
            [[opcode; 512], [opcode; 512], [0; 512]].concat()
        );
    }
    for opcode in READS {
        let response = initiator.receive(&block_cdb(opcode, 0, 0, 2), 1600);
        assert_eq!((response.residual, response.expect_good().len()), (576, 1024));
        initiator.receive(&block_cdb(opcode, 0, 0, 2), 1023).expect_overrun(1023);
        initiator.send(&block_cdb(opcode, 0, 0, 2), &[0; 1024]).expect_overrun(1024);
    }
    initiator.send(&block_cdb(0x2f, BYTE_CHECK, 0, 2), &[0; 512]).expect_overrun(512);
    initiator.send(&block_cdb(0x41, 0, 0, 2), &[0; 511]).expect_overrun(511);
    assert_eq!(initiator.read(0, 1).expect_good(), [0x8e; 512]);
}

#[test]
fn a_miscompare_names_the_first_block_that_differs() {
    let fixture = DriveFixture::new();
    let (initiator, data) = (fixture.initiator_a(), random_bytes(1, 2048));
    initiator.write(0x100, &data).expect_good();
    let mut wrong = data.clone();
    (wrong[1100], wrong[2000]) = (!wrong[1100], !wrong[2000]);
    for opcode in VERIFIES {
        initiator.send(&block_cdb(opcode, BYTE_CHECK, 0x100, 4), &data).expect_good();
        let response = initiator.send(&block_cdb(opcode, BYTE_CHECK, 0x100, 4), &wrong);
        assert_eq!(response.residual, 512);
        response.expect_sense_bytes("f0 00 0e 00000102 18 00000000 1d 00 00 000000 0000 f535");
        // Without ByteChk, the drive ignores the buffer.
        let response = initiator.send(&block_cdb(opcode, 0, 0x100, 4), &wrong);
        assert_eq!((response.residual, response.is_good()), (2048, true));
    }
    initiator.send(&block_cdb(0x2f, BYTE_CHECK, 0x200, 1), &[0; 512]).expect_good();
    initiator.send(&block_cdb(0x2f, BYTE_CHECK, 0x200, 1), &[1; 512]).expect_sense(0xe, 0x1d, 0);
}

#[test]
fn write_and_verify_can_compare_what_it_wrote() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator_a();
    for opcode in [0x2e, 0xae, 0x8e] {
        let data = random_bytes(opcode.into(), 2048);
        initiator.send(&block_cdb(opcode, BYTE_CHECK, 7, 4), &data).expect_good();
        assert_eq!(initiator.read(7, 4).expect_good(), data);
    }
    assert_eq!(initiator.log_counters(0x05)[5], 3 * 2048);
}

#[test]
fn write_same_fills_its_range_and_a_count_of_zero_means_to_the_last_block() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator_a();
    for opcode in [0x41, 0x93] {
        let (data, zeros) = (random_bytes(opcode.into(), 512), vec![0; 512]);
        let response = initiator.send(&block_cdb(opcode, 0, 11, 9000), &data.repeat(2));
        assert_eq!((response.residual, response.is_good()), (512, true));
        assert!(
            initiator.read(10, 9002).expect_good()
                == [&zeros[..], &data.repeat(9000), &zeros].concat()
        );

        initiator.send(&block_cdb(opcode, 0, BLOCKS - 3, 0), &data).expect_good();
        assert_eq!(initiator.read(BLOCKS - 4, 4).expect_good(), [zeros, data.repeat(3)].concat());
    }
    assert_eq!(initiator.log_counters(0x02)[5], 2 * 9003 * 512);
}

#[test]
fn write_same_of_zeros_keeps_the_file_sparse() {
    let fixture = DriveFixture::full_size();
    let initiator = fixture.initiator_a();
    initiator.write(0, &vec![1; 16 << 20]).expect_good();
    let before = fixture.bytes_on_disk();
    initiator.send(&block16(0x93, 0, 1, 0), &[0; 512]).expect_good();
    assert!(fixture.bytes_on_disk() < before - (15 << 20));
    assert_eq!(initiator.read(0, 2).expect_good(), [[1; 512], [0; 512]].concat());
    assert_eq!(fixture.restart().initiator_a().read(0x7fff, 1).expect_good(), [0; 512]);
}

#[test]
fn synchronize_cache_takes_any_range_on_the_medium() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator_a();
    initiator.write(0, &[1; 512]).expect_good();
    for opcode in [0x35, 0x91] {
        for (lba, blocks) in [(0, 0), (0, 1), (BLOCKS - 1, 0), (BLOCKS - 1, 1)] {
            initiator.command(&block_cdb(opcode, 0, lba, blocks)).expect_good();
        }
    }
    assert_eq!(fixture.restart().initiator_a().read(0, 1).expect_good(), [1; 512]);
}

#[test]
fn no_protect_field_may_be_set_without_protection_information() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator_a();
    for opcode in [&READS[1..], &WRITES[1..], &VERIFIES, &[0x41, 0x93]].concat() {
        for protect in 1..8 {
            initiator
                .send(&block_cdb(opcode, protect << 5, 0, 1), &[0; 520])
                .expect_invalid_field(CdbBit(1, 7));
        }
    }
}
