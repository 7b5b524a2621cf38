//! Verifying all of an image's metadata.

use std::io;

use super::Image;
use super::format::catalog::{Catalog, with_snapshot_name};
use super::format::layout::{damage_error, is_damage};
use super::format::piece::PieceReader;
use super::saved::SavedRoot;

impl Image {
    /// Reads both copies of all metadata. Returns the first problem, if any, in the head, in the catalog and in each
    /// root. `check_drive` validates the drive's saved state and flash model in one root.
    pub fn check(
        &self,
        check_drive: impl Fn(&SavedRoot) -> io::Result<()>,
    ) -> io::Result<Vec<String>> {
        let metadata = self.metadata.lock();
        let (superblock, current) = (metadata.head.superblock, metadata.check_current_root());
        drop(metadata);
        let reader = PieceReader {
            strict: true,
            ..PieceReader::new(&self.file, superblock.cluster_count())
        };
        let check_root = |top| {
            let saved = SavedRoot::read(reader, top, self.capacity)?;
            saved.map().and_then(|_| check_drive(&saved))
        };
        let mut results = vec![
            self.head_damage.as_ref().map_or(Ok(()), |problem| Err(damage_error(problem))),
            Catalog::read(reader, &superblock).map(drop),
            current.and_then(|()| check_root(superblock.current)),
        ];
        for snapshot in self.snapshots() {
            results.push(
                check_root(snapshot.root)
                    .map_err(|error| with_snapshot_name(&snapshot.name, &error)),
            );
        }
        let errors = results.into_iter().filter_map(Result::err);
        errors
            .map(|error| if is_damage(&error) { Ok(error.to_string()) } else { Err(error) })
            .collect()
    }
}
