//! Reading what can be read of damaged metadata, and mending its bad copies on the way.

use std::io;
use std::ops::Range;

use super::correct::correct;
use super::report::Report;
use crate::image::backing::Backing;
use crate::image::layout::{CLUSTER, PAGE, damage, is_damage};
use crate::image::piece::{Part, Piece, Reader};
use crate::image::root::Root;
use crate::image::table::{Node, Table};
use crate::scsi::field::{low32, size};

pub struct Pieces<'a> {
    pub reader: Reader<'a>,
    /// The length that the file had before the repair.
    pub len: u64,
    pub report: Report,
}

/// `None` for damage.
pub fn unless_damaged<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if is_damage(&error) => Ok(None),
        result => result.map(Some),
    }
}

impl<'a> Pieces<'a> {
    pub fn new(backing: &'a Backing) -> io::Result<Self> {
        let len = backing.len()?;
        Ok(Self {
            reader: Reader::new(backing, low32(len.div_ceil(CLUSTER))),
            len,
            report: Report::default(),
        })
    }

    /// Bytes of the file as they are. What cannot be read is zeros.
    pub fn raw(&self, range: Range<u64>) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; size(range.end - range.start)];
        self.reader.backing.read_around_bad_sectors(range.start, &mut bytes).map(|_| bytes)
    }

    /// A piece's bytes, if any copy has them or is one byte off.
    pub fn read(&mut self, piece: Piece, part: Part) -> io::Result<Vec<u8>> {
        self.reader.check_place(piece, part)?;
        let (mut good, mut bad) = (None, Vec::new());
        for at in piece.copies() {
            match unless_damaged(self.reader.read_copy(piece, at, part))? {
                Some(bytes) => good = Some((bytes, "from its other copy")),
                None => bad.push(at..at + u64::from(piece.len)),
            }
        }
        for copy in bad.iter().take(if good.is_none() { 2 } else { 0 }) {
            let mut bytes = self.raw(copy.clone())?;
            good = good.or(correct(&mut bytes, piece.crc).then_some((bytes, "by its checksum")));
        }
        let Some((bytes, how)) = good else {
            return Err(damage(format!("{part} is lost")));
        };
        for copy in bad {
            // The host can replace a bad sector only as part of a whole page.
            let start = copy.start / PAGE * PAGE;
            let mut pages = self.raw(start..copy.end.next_multiple_of(PAGE))?;
            pages[size(copy.start - start)..][..bytes.len()].copy_from_slice(&bytes);
            self.reader.backing.write(start, &pages)?;
            self.report.mended.push(format!("{part} in cluster {}, {how}", piece.cluster));
        }
        Ok(bytes)
    }

    /// The leaves of a table, and the branches that are lost with all below them.
    pub fn leaves(&mut self, table: &Table, part: Part) -> io::Result<(Vec<Node>, Vec<Node>)> {
        let mut lost = Vec::new();
        let leaves = table.leaves(part, |branch| {
            let bytes = unless_damaged(self.read(branch.piece, part))?;
            lost.extend(bytes.is_none().then_some(branch));
            Ok(bytes.unwrap_or_default())
        });
        let all = Node { key: 0, piece: Piece { height: u8::MAX, ..Piece::default() } };
        Ok(unless_damaged(leaves)?.map_or((Vec::new(), vec![all]), |leaves| (leaves, lost)))
    }

    /// Mends all of a table that can be, so that a plain reader finds it whole if it is.
    pub fn mend(&mut self, table: &Table, part: Part) -> io::Result<()> {
        let (leaves, _) = self.leaves(table, part)?;
        leaves
            .into_iter()
            .try_for_each(|leaf| unless_damaged(self.read(leaf.piece, part)).map(drop))
    }

    /// A root, which nothing has compared with the capacity yet.
    pub fn root(&mut self, top: Piece) -> io::Result<Option<Root>> {
        self.mend(&Table::Tree(top), Part::Root)?;
        let root: Option<Root> = unless_damaged(self.reader.json(top, Part::Root))?;
        Ok(root.filter(|root| root.format.is_valid()))
    }

    pub fn state_of(&mut self, top: Piece) -> io::Result<Option<Vec<u8>>> {
        let Some(Root { state, .. }) = self.root(top)? else { return Ok(None) };
        self.mend(&state, Part::State)?;
        unless_damaged(self.reader.blob(&state, Part::State))
    }
}
