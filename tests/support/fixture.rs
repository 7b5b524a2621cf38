//! What the images of tests/fixtures/format-*-killed.tar.gz hold.

use super::cdb::block10;
use super::request::Request;
use super::server::{Lab, Server};

#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub enum Root {
    First,
    Second,
    Current,
}

#[derive(Clone, Copy)]
pub struct Fixture {
    pub name: &'static str,
    block_len: usize,
    /// The block that the README calls *far*.
    far: u32,
}

pub const KILLED: [Fixture; 2] = [
    Fixture { name: "killed-512.sassd", block_len: 512, far: 150_000_000 },
    Fixture { name: "killed-4096.sassd", block_len: 4096, far: 2000 },
];

impl Fixture {
    /// The byte that fills a block.
    pub fn byte(self, root: Root, lba: u32) -> u8 {
        let writes = [
            (Root::First, 0..100, b'A'),
            (Root::First, self.far..self.far + 8, b'A'),
            (Root::Second, 10..20, b'B'),
            (Root::Second, 1100..1108, b'B'),
            (Root::Current, 15..25, b'C'),
            (Root::Current, 1600..1608, b'D'),
            (Root::Current, self.far + 4..self.far + 12, b'E'),
        ];
        let last =
            writes.into_iter().rfind(|(since, blocks, _)| root >= *since && blocks.contains(&lba));
        last.map_or(0, |(.., byte)| byte)
    }

    #[track_caller]
    pub fn assert_serves(self, server: &Server, root: Root) {
        let mut host = server.host("host0-a");
        for first in [0, 1050, 1550, self.far - 80] {
            let data = host
                .execute(Request::receive(&block10(0x28, 0, first, 120), 120 * self.block_len))
                .good();
            for (lba, block) in (first..).zip(data.chunks(self.block_len)) {
                assert!(
                    block.iter().all(|&byte| byte == self.byte(root, lba)),
                    "{root:?}, block {lba}"
                );
            }
        }
        assert_eq!(server.status()["health"]["wear_percent"], [0, 7, 9][root as usize], "{root:?}");
    }

    /// Checks every root, without changing the image.
    #[track_caller]
    pub fn assert_whole(self, lab: &Lab) {
        lab.ok(&format!("check {}", self.name));
        let server = lab.serve(&format!("{} --ephemeral", self.name));
        self.assert_serves(&server, Root::Current);
        for (name, root) in [("first", Root::First), ("second", Root::Second)] {
            server.ctl(&format!("snapshot revert {name}"));
            self.assert_serves(&server, root);
        }
        server.stop();
    }
}
