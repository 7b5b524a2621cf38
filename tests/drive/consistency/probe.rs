//! Reads the features and limits that a drive reports, and checks each of them with commands at and just past
//! the limit.

use std::ops::Range;

use sassd::{Attribute, Command, Response};

use crate::cdb::{be_uint, block10, block16, extended_copy, guard_crc, hex};
use crate::fixture::{Expect, Initiator};
use crate::standard::unmap;

/// The largest limit that `assert_limit` checks. It skips larger limits, because they come from the built-in
/// profiles, which have their own tests.
const LARGEST_TRIED: u64 = 1024;

/// An initiator, with the drive's INQUIRY data, READ CAPACITY (16) data and list of commands.
pub struct Probe<'a> {
    initiator: Initiator<'a>,
    inquiry: Vec<u8>,
    capacity: Vec<u8>,
    pub block_length: usize,
    /// The descriptors of REPORT SUPPORTED OPERATION CODES.
    commands: Vec<u8>,
}

/// Whether the drive accepted the command, that is, did not answer ILLEGAL REQUEST.
fn is_accepted(response: &Response) -> bool {
    response.sense_code().is_none_or(|(key, ..)| key != 0x5)
}

/// Asserts that `send` succeeds with a count of `limit`, and fails with an invalid field at `limit + 1`.
#[track_caller]
fn assert_limit(what: &str, limit: u64, send: impl Fn(u32) -> Response) {
    if (1..=LARGEST_TRIED).contains(&limit) {
        let limit = u32::try_from(limit).unwrap();
        assert_eq!(send(limit).sense_code(), None, "{what} at {limit}");
        assert!(
            matches!(send(limit + 1).sense_code(), Some((0x5, 0x24 | 0x26, 0))),
            "{what} past {limit}"
        );
    }
}

impl<'a> Probe<'a> {
    pub fn new(initiator: Initiator<'a>) -> Self {
        let capacity = initiator.receive(&block16(0x9e, 0x10, 0, 32), 32).expect_good();
        Self {
            initiator,
            inquiry: initiator.receive(&hex("12 00 00 0024"), 36).expect_good(),
            block_length: be_uint(&capacity[8..12]).try_into().unwrap(),
            capacity,
            commands: initiator
                .receive(&hex("a3 0c 00 00 0000 00001000"), 4096)
                .expect_good()
                .split_off(4),
        }
    }

    /// Returns a VPD page, padded to at least 64 bytes. An unsupported page is all zeros.
    fn vpd(&self, code: u8) -> Vec<u8> {
        let mut page = self.initiator.receive(&[0x12, 1, code, 0x10, 0, 0], 4096).data;
        page.resize(page.len().max(64), 0);
        page
    }

    /// Returns a field of the Block Limits VPD page.
    fn limit(&self, bytes: Range<usize>) -> u64 {
        be_uint(&self.vpd(0xb0)[bytes])
    }

    /// Returns the command's entry in `commands`. `action` is the service action, or 0 if the command has none.
    fn descriptor(&self, opcode: u8, action: u8) -> Option<&[u8]> {
        self.commands
            .chunks(8)
            .find(|descriptor| (descriptor[0], descriptor[3]) == (opcode, action))
    }

    fn is_listed(&self, opcode: u8, action: u8) -> bool {
        self.descriptor(opcode, action).is_some()
    }

    fn zeros(&self, blocks: u32) -> Vec<u8> {
        vec![0; usize::try_from(blocks).unwrap() * self.block_length]
    }

    pub fn check_all_claims(&self) {
        self.check_commands();
        self.check_inquiry();
        self.check_extended_inquiry();
        self.check_length_limits();
        self.check_atomic_writes();
        self.check_provisioning();
        self.check_copies();
    }

    /// Asserts that REPORT SUPPORTED OPERATION CODES lists each of some optional commands exactly if the drive knows
    /// it, and that the CDLP fields of READ (16) and WRITE (16) match the command duration limit mode pages.
    fn check_commands(&self) {
        let plain = hex("34 3f 41 42 50 52 89 8b 90 93 9c").into_iter().map(|opcode| [opcode, 0]);
        let actions = hex("8300 8400 8403 8404 9e12 9e16 9f11 a30a a40a");
        for [opcode, action] in plain.chain(actions.as_chunks().0.iter().copied()) {
            let response = self.initiator.command(&[opcode, action]);
            // INVALID COMMAND OPERATION CODE, or INVALID FIELD IN CDB that points at the service action (byte 1 bit 4).
            let is_unknown = response.sense_code() == Some((0x5, 0x20, 0))
                || (response.sense_code() == Some((0x5, 0x24, 0))
                    && response.sense[15..18] == [0xcc, 0, 1]);
            assert_eq!(self.is_listed(opcode, action), !is_unknown, "{opcode:02x} {action:02x}");
        }
        // SPC-6 5.2.
        for (opcode, subpage) in [(0x88, 7), (0x8a, 8)] {
            let has_page =
                self.initiator.receive(&[0x5a, 8, 0x0a, subpage, 0, 0, 0, 1, 0, 0], 256).is_good();
            let single = self
                .initiator
                .receive(&[0xa3, 0x0c, 1, opcode, 0, 0, 0, 0, 1, 0], 256)
                .expect_good();
            let cdlp = [self.descriptor(opcode, 0).unwrap()[5] >> 2 & 3, single[1] >> 3 & 3];
            assert_eq!(cdlp, [if has_page { subpage - 6 } else { 0 }; 2]);
        }
        if self.is_listed(0x50, 0) {
            self.initiator.send(&block10(0x50, 0, 0, 1), &self.zeros(1)).expect_good();
        }
    }

    /// Asserts that VPD page 00h lists exactly the pages from 80h to B7h that exist, and that the NORMACA, TPGS and
    /// 3PC fields of INQUIRY match what the drive supports. Also checks that the lowest aligned LBA lies in the first
    /// physical block, and that the drive lists GET STREAM STATUS if page B7h claims reduced stream control (RSCS).
    fn check_inquiry(&self) {
        let listed = self.initiator.receive(&hex("12 01 00 0100"), 256).expect_good().split_off(4);
        for code in 0x80..=0xb7 {
            assert_eq!(self.vpd(code)[1] == code, listed.contains(&code), "page {code:02x}");
        }
        let flags = self.inquiry[5];
        let claims = [self.inquiry[3] & 0x20, flags & 0x30, flags & 0x20, flags & 0x08];
        let naca = self.initiator.command(&[0, 0, 0, 0, 0, 0x04]).is_good();
        let abilities =
            [naca, self.is_listed(0xa3, 0x0a), self.is_listed(0xa4, 0x0a), self.is_listed(0x83, 0)];
        assert_eq!(claims.map(|bits| bits != 0), abilities);
        assert!(be_uint(&self.capacity[14..16]) & 0x3fff < 1 << (self.capacity[13] & 0x0f));
        assert!(self.vpd(0xb7)[5] & 0x01 == 0 || self.is_listed(0x9e, 0x16));
    }

    /// Tries the features that the Extended INQUIRY Data VPD page (86h) can claim: the task attributes (HEADSUP,
    /// ORDSUP), the WRITE LONG flags (WU_SUP, CRD_SUP) and, with type 1 protection, the DIF checks (GRD_CHK, REF_CHK).
    fn check_extended_inquiry(&self) {
        let page = self.vpd(0x86);
        // The page of `ssd400s` claims fewer features than that drive has, as in its manual. `is_exact` is false for
        // that drive, which is recognized by bytes 5, 6 and 13 of this page and by its vendor-specific page D2h.
        let is_exact = page[13] != 0 || page[5..7] != [0x01, 0x01] || self.vpd(0xd2)[1] == 0;
        let assert_claim =
            |bit: u8, works: bool| assert!(works == (bit != 0) || (works && !is_exact));
        for (mask, attribute) in [(0x04, Attribute::HeadOfQueue), (0x02, Attribute::Ordered)] {
            let response = self.initiator.execute(Command::new(&[0; 6]).attribute(attribute));
            assert_claim(page[5] & mask, response.is_good());
        }
        for (mask, flags) in [(0x08, 0x40), (0x04, 0x80)] {
            assert_claim(
                page[6] & mask,
                self.initiator.command(&block10(0x3f, flags, 2000, 0)).is_good(),
            );
        }
        if self.capacity[12] == 0x01 {
            let data = vec![1; self.block_length];
            for (mask, guard_error, tag) in [(0x04, 1, 2001u32), (0x01, 0, 7)] {
                let tuple = hex(&format!("{:04x} 0000 {tag:08x}", guard_crc(&data) ^ guard_error));
                let record = [&data[..], &tuple].concat();
                self.initiator.send(&block10(0x2a, 0x60, 2001, 1), &record).expect_good();
                let read = self.initiator.receive(&block10(0x28, 0x20, 2001, 1), record.len());
                assert_eq!(read.is_good(), page[4] & mask == 0);
            }
        }
    }

    /// Asserts that FORMAT UNIT refuses each protection type that the drive does not claim, and then formats
    /// with a random type that it does claim (SBC-4 table 44).
    pub fn format_with_random_protection(&self, random: &mut fastrand::Rng) {
        let by_spt = ["01", "012", "02", "013", "03", "023", "0", "0123"];
        let claimed = if self.inquiry[5] & 1 == 0 {
            "0"
        } else {
            by_spt[usize::from(self.vpd(0x86)[4] >> 3 & 7)]
        };
        let format = |kind: u8| {
            let (flags, usage) =
                [(0x10, 0), (0x90, 0), (0xd0, 0), (0xd0, 1)][usize::from(kind - b'0')];
            self.initiator.send(&[0x04, flags], &[usage, 0, 0, 0])
        };
        for kind in "0123".bytes().filter(|kind| !claimed.as_bytes().contains(kind)) {
            assert!(!is_accepted(&format(kind)), "type {}", char::from(kind));
        }
        format(random.choice(claimed.as_bytes()).copied().unwrap()).expect_good();
    }

    /// Checks the length limits of the Block Limits VPD page (SBC-4 table 33, and 6.6.4).
    fn check_length_limits(&self) {
        let (initiator, transfer, compare) = (self.initiator, self.limit(8..12), self.limit(5..6));
        assert!(compare <= transfer && self.limit(44..48) <= transfer);
        assert_limit("READ", transfer, |n| {
            initiator.receive(&block16(0x88, 0, 0, n), self.zeros(n).len())
        });
        assert_limit("VERIFY", transfer, |n| initiator.command(&block16(0x8f, 0, 0, n)));
        for opcode in [0x8a, 0x8b, 0x8e].into_iter().filter(|&opcode| self.is_listed(opcode, 0)) {
            assert_limit("a write", transfer, |n| {
                initiator.send(&block16(opcode, 0, 0, n), &self.zeros(n))
            });
        }
        assert_eq!(compare != 0, self.is_listed(0x89, 0));
        let compare_and_write = |n| initiator.send(&block16(0x89, 0, 0, n), &self.zeros(2 * n));
        assert_limit("COMPARE AND WRITE", compare, compare_and_write);
        let pre_fetch = |n: u32| initiator.command(&block10(0x34, 0, 0, n.try_into().unwrap()));
        assert_limit("PRE-FETCH", self.limit(16..20), pre_fetch);
        let write_same = |lba, n| initiator.send(&block16(0x93, 0, lba, n), &self.zeros(1));
        assert_limit("WRITE SAME", self.limit(36..44), |n| write_same(0, n));
        let last = be_uint(&self.capacity[..8]);
        assert_eq!(write_same(last, 0).is_good(), self.limit(4..5) == 0);
    }

    /// Checks the length, alignment, granularity and boundary limits of WRITE ATOMIC (SBC-4 4.29.1).
    fn check_atomic_writes(&self) {
        let [max_blocks, alignment, granularity, with_boundary, largest_boundary] =
            [44, 48, 52, 56, 60].map(|at| u32::try_from(self.limit(at..at + 4)).unwrap());
        assert_eq!(max_blocks != 0, self.is_listed(0x9c, 0));
        if max_blocks == 0 {
            return;
        }
        let accepts = |lba: u32, boundary: u32, n: u32| {
            let response = self
                .initiator
                .send(&block16(0x9c, 0, lba.into(), boundary << 16 | n), &self.zeros(n));
            assert!(response.is_good() || !is_accepted(&response));
            response.is_good()
        };
        let step = granularity.max(1);
        assert!(accepts(alignment, 0, max_blocks) && !accepts(0, 0, max_blocks + step));
        assert_eq!(
            (accepts(1, 0, step), accepts(0, 0, step + 1)),
            (alignment < 2, granularity < 2 && max_blocks > 1)
        );
        assert!(!accepts(0, largest_boundary + step, step));
        if largest_boundary > 0 {
            assert!(
                accepts(0, largest_boundary, with_boundary)
                    && !accepts(0, step, with_boundary + step)
            );
            assert_eq!(accepts(0, 1, step), granularity < 2);
        }
    }

    /// Asserts that READ CAPACITY (16) and VPD pages B0h and B2h agree on thin provisioning, and that UNMAP and
    /// WRITE SAME behave as they claim (SBC-4 5.21.2, 6.6.4 and 6.6.7).
    fn check_provisioning(&self) {
        let (flags, has_unmap) = (self.vpd(0xb2)[5], self.is_listed(0x42, 0));
        let claims = [self.limit(20..24), self.limit(24..28), u64::from(flags & 0x80)];
        assert_eq!(claims.map(|claim| claim != 0), [has_unmap; 3]);
        let (lbpme, lbprz) = (self.capacity[14] & 0x80 != 0, self.capacity[14] & 0x40 != 0);
        assert_eq!((lbpme, lbprz), (flags & 0xe0 != 0, flags & 0x04 != 0));
        assert_limit("UNMAP", self.limit(20..24), |n| unmap(self.initiator, &[(0, n)]));
        assert_limit("descriptors", self.limit(24..28), |n| {
            unmap(self.initiator, &vec![(0, 0); n.try_into().unwrap()])
        });
        for (mask, cdb) in [(0x40, block16(0x93, 0x08, 0, 1)), (0x20, block10(0x41, 0x08, 0, 1))] {
            self.initiator.send(&block16(0x8a, 0, 0, 1), &vec![1; self.block_length]).expect_good();
            let is_good = self.initiator.send(&cdb, &self.zeros(1)).is_good();
            assert!(is_good || flags & mask == 0);
            // Only a deallocated block has protection information of all ones.
            if self.capacity[12] == 0x01 {
                let record = self
                    .initiator
                    .receive(&block16(0x88, 0x60, 0, 1), self.block_length + 8)
                    .expect_good();
                assert_eq!(record[self.block_length..] == [0xff; 8], flags & mask != 0);
            }
        }
        self.initiator.send(&block16(0x8a, 0, 0, 1), &self.zeros(1)).expect_good();
    }

    /// Asserts that the Third-party Copy VPD page (8Fh) agrees with the list of commands, and that EXTENDED COPY
    /// accepts each designator of the logical unit in page 83h as the drive's name (SPC-4 6.4.5.6 and 7.8.17).
    fn check_copies(&self) {
        if !self.is_listed(0x83, 0) {
            return assert_eq!(self.vpd(0x8f)[1], 0);
        }
        let page = self.vpd(0x8f);
        if page[1] != 0 {
            let actions = Vec::from_iter((0..0x20).filter(|&action| self.is_listed(0x84, action)));
            assert_eq!(page[14..][..page[13].into()], actions);
        }
        let page = self.initiator.receive(&hex("12 01 83 1000"), 4096).expect_good();
        let mut rest = &page[4..];
        while let Some(designator) =
            rest.get(3).copied().and_then(|len| rest.split_off(..4 + usize::from(len)))
        {
            if designator[1] & 0x30 == 0 {
                let (cdb, mut list) = extended_copy(1, &[(0, 0)], &[[0, 0, 0, 1000, 400]]);
                list[20..20 + designator.len()].copy_from_slice(designator);
                self.initiator.send(&cdb, &list).expect_good();
            }
        }
    }
}
