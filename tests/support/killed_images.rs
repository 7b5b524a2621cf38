//! The expected contents of the images in tests/fixtures/format-*-killed.tar.gz, whose server was killed.

use super::cdb::block10;
use super::request::Request;
use super::server::{Server, TestDir};

/// One version of the drive's data: the snapshot `first`, the snapshot `second`, or the current data.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub enum Root {
    First,
    Second,
    Current,
}

/// One image in the archives.
#[derive(Clone, Copy)]
pub struct KilledImage {
    pub name: &'static str,
    block_len: usize,
    /// Where the writes with the highest LBAs start. tests/fixtures/README.md calls this block *far*.
    far_lba: u32,
}

pub const KILLED_IMAGES: [KilledImage; 2] = [
    KilledImage { name: "killed-512.sassd", block_len: 512, far_lba: 150_000_000 },
    KilledImage { name: "killed-4096.sassd", block_len: 4096, far_lba: 2000 },
];

impl KilledImage {
    /// Returns the byte that fills block `lba` in `root`.
    pub fn expected_byte(self, root: Root, lba: u32) -> u8 {
        let writes = [
            (Root::First, 0..100, b'A'),
            (Root::First, self.far_lba..self.far_lba + 8, b'A'),
            (Root::Second, 10..20, b'B'),
            (Root::Second, 1100..1108, b'B'),
            (Root::Current, 15..25, b'C'),
            (Root::Current, 1600..1608, b'D'),
            (Root::Current, self.far_lba + 4..self.far_lba + 12, b'E'),
        ];
        let last =
            writes.into_iter().rfind(|(since, blocks, _)| root >= *since && blocks.contains(&lba));
        last.map_or(0, |(.., byte)| byte)
    }

    /// Asserts that drive 0 of `server` has the data and the wear of `root`.
    #[track_caller]
    pub fn assert_serves(self, server: &Server, root: Root) {
        let mut initiator = server.initiator("host0-a");
        for first in [0, 1050, 1550, self.far_lba - 80] {
            let data = initiator
                .execute(Request::receive(&block10(0x28, 0, first, 120), 120 * self.block_len))
                .expect_good();
            for (lba, block) in (first..).zip(data.chunks(self.block_len)) {
                assert!(
                    block.iter().all(|&byte| byte == self.expected_byte(root, lba)),
                    "{root:?}, block {lba}"
                );
            }
        }
        assert_eq!(server.status()["health"]["wear_percent"], [0, 7, 9][root as usize], "{root:?}");
    }

    /// Checks every root, without changing the image.
    #[track_caller]
    pub fn assert_all_roots_intact(self, dir: &TestDir) {
        dir.run_ok(&format!("check {}", self.name));
        let server = dir.serve(&format!("{} --ephemeral", self.name));
        self.assert_serves(&server, Root::Current);
        for (name, root) in [("first", Root::First), ("second", Root::Second)] {
            server.ctl(&format!("snapshot revert {name}"));
            self.assert_serves(&server, root);
        }
        server.stop();
    }
}
