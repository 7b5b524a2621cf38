//! The error recovery pages (SBC-2 6.3.4, 6.3.5).

use sassd::{Port, Response};

use crate::cdb::{be_uint, block10, block16, random_bytes};
use crate::fixture::{DriveFixture, Expect, Initiator};

// The page codes of the two error recovery mode pages.
const READ_WRITE: u8 = 0x01;
const VERIFY: u8 = 0x07;

// The flags in byte 2 of the Read-Write Error Recovery page. The Verify page has only the last four.
const AWRE: u8 = 0x80;
const ARRE: u8 = 0x40;
const TB: u8 = 0x20;
const RC: u8 = 0x10;
const EER: u8 = 0x08;
const PER: u8 = 0x04;
const DTE: u8 = 0x02;
const DCR: u8 = 0x01;

/// Sets a page's flags, its read or verify retry count, and its recovery time limit in milliseconds.
fn set_recovery(initiator: Initiator, page: u8, flags: u8, retries: u8, limit: u8) -> Response {
    initiator.edit_mode_page(page, 0, false, |page| {
        (page[2], page[3], page[11]) = (flags, retries, limit)
    })
}

/// Returns the sense key, the ASC, the LBA and the actual retry count.
fn error_details(response: &Response) -> Option<(u8, u8, u64, u64)> {
    let (key, asc, _) = response.sense_code()?;
    Some((key, asc, be_uint(&response.sense[3..7]), be_uint(&response.sense[16..18])))
}

#[test]
fn only_the_valid_flag_combinations_of_sbc2_table_108_are_accepted() {
    let fixture = DriveFixture::standard();
    let initiator = fixture.initiator(0, Port::A);
    for page in [READ_WRITE, VERIFY] {
        for flags in 0..16 {
            let is_invalid =
                [0b0010, 0b0011, 0b1001, 0b1010, 0b1011, 0b1101, 0b1111].contains(&flags);
            assert_eq!(
                set_recovery(initiator, page, flags, 1, 0).sense_code(),
                is_invalid.then_some((5, 0x26, 0))
            );
        }
    }
}

#[test]
fn each_recovery_page_controls_only_its_own_commands() {
    // Blocks 2, 3 and 5 of eight are recoverable.
    for (flags, retries, limit, blocks, wanted) in [
        (0, 1, 0, 8, None),
        (PER, 1, 0, 8, Some((1, 0x17, 5, 3))),
        (PER | EER, 1, 0, 8, Some((1, 0x17, 5, 1))),
        (PER | DTE, 1, 0, 3, Some((1, 0x17, 2, 3))),
        (DCR, 2, 0, 2, Some((3, 0x11, 2, 32))),
        (0, 0, 0, 2, Some((3, 0x11, 2, 0))),
        (0, 1, 2, 2, Some((3, 0x11, 2, 2))),
        (0, 1, 3, 8, None),
    ] {
        for page in [READ_WRITE, VERIFY] {
            let fixture = DriveFixture::standard();
            let initiator = fixture.initiator(0, Port::A);
            fixture.add_recoverable_blocks(2, 2);
            fixture.add_recoverable_blocks(5, 1);
            set_recovery(initiator, page, flags, retries, limit).expect_good();
            let verified = initiator.send(&block10(0x2f, 0x02, 0, 8), &[0; 4096]);
            let read = initiator.read(0, 8);
            let (governed, other) =
                if page == VERIFY { (verified, read) } else { (read, verified) };
            assert_eq!(
                (error_details(&governed), governed.residual),
                (wanted, 4096 - blocks * 512),
                "{flags:x}"
            );
            other.expect_good();
        }
    }
}

#[test]
fn only_a_read_with_arre_reallocates() {
    let fixture = DriveFixture::standard();
    let initiator = fixture.initiator(0, Port::A);
    fixture.add_recoverable_blocks(2, 1);
    set_recovery(initiator, READ_WRITE, PER, 1, 0).expect_good();
    initiator.read(2, 1).expect_sense(1, 0x17, 0x01);
    set_recovery(initiator, READ_WRITE, ARRE | PER, 1, 0).expect_good();
    initiator.command(&block10(0x2f, 0, 2, 1)).expect_good();
    assert_eq!(initiator.grown_defect_count(), 0);
    initiator.read(2, 1).expect_sense(1, 0x17, 0x01);
    initiator.read(2, 1).expect_good();
    assert_eq!(initiator.grown_defect_count(), 1);
}

#[test]
fn tb_transfers_the_bad_block_and_rc_continues_past_it() {
    let fixture = DriveFixture::standard();
    let (initiator, data) = (fixture.initiator(0, Port::A), random_bytes(1, 2048));
    initiator.write(0, &data).expect_good();
    fixture.add_unrecoverable_blocks(1, 1);
    set_recovery(initiator, READ_WRITE, TB, 1, 0).expect_good();
    let response = initiator.read(0, 4);
    assert_eq!((error_details(&response), response.data.len()), (Some((3, 0x11, 1, 16)), 1024));

    set_recovery(initiator, READ_WRITE, RC | PER | DTE, 1, 0).expect_good();
    assert_eq!(initiator.read(0, 4).expect_good().len(), 2048);
    // Neither TB nor RC lets ORWRITE use the data of a bad block.
    initiator.send(&block16(0x8b, 0, 1, 1), &[1; 512]).expect_sense(3, 0x11, 0x00);
    // RC does not read past a block that WRITE LONG has marked as bad.
    initiator.command(&block10(0x3f, 0x40, 3, 0)).expect_good();
    initiator.read(0, 4).expect_sense(3, 0x11, 0x14);
}

/// Ways to write blocks 1 to 3.
const WRITES: [fn(Initiator) -> Response; 4] = [
    |initiator| initiator.write(1, &[7; 1536]),
    |initiator| initiator.send(&block10(0x2e, 0, 1, 3), &[7; 1536]),
    |initiator| initiator.send(&block10(0x41, 0, 1, 3), &[7; 512]),
    |initiator| initiator.send(&block10(0x41, 0, 1, 3), &[0; 512]),
];

#[test]
fn without_awre_a_write_fails_at_a_bad_block_and_repairs_nothing() {
    for write in WRITES {
        let fixture = DriveFixture::standard();
        let initiator = fixture.initiator(0, Port::A);
        initiator.write(1, &[1; 512]).expect_good();
        fixture.add_recoverable_blocks(1, 1);
        fixture.add_unrecoverable_blocks(2, 1);
        initiator
            .edit_mode_page(READ_WRITE, 0, false, |page| (page[2], page[8]) = (PER, 2))
            .expect_good();
        assert_eq!(error_details(&write(initiator)), Some((3, 0x0c, 2, 32)));
        assert_eq!((initiator.grown_defect_count(), initiator.log_counters(0x02)[6]), (0, 1));
        let response = initiator.read(1, 1);
        assert!(response.data != [1; 512] && response.sense_code() == Some((1, 0x17, 0x01)));
        initiator.read(2, 1).expect_sense(3, 0x11, 0x00);
        // A block that is deallocated needs no reallocation.
        super::unmap(initiator, &[(2, 1)]).expect_good();
        initiator.read(2, 1).expect_good();
    }
}

#[test]
fn with_awre_and_per_a_write_reports_the_block_that_it_reallocated() {
    for write in WRITES {
        let fixture = DriveFixture::standard();
        let initiator = fixture.initiator(0, Port::A);
        fixture.add_unrecoverable_blocks(2, 1);
        set_recovery(initiator, READ_WRITE, AWRE | PER, 1, 0).expect_good();
        let response = write(initiator);
        assert_eq!(
            (response.residual, be_uint(&response.expect_sense(1, 0x0c, 0x01)[3..7])),
            (0, 2)
        );
        initiator.read(1, 3).expect_good();
        assert_eq!(initiator.grown_defect_count(), 1);
    }
}
