//! The crash-safety protocol: what the image writes, in which order, and when it syncs.
//!
//! docs/image-format.md defines the structures that this page mentions. In short:
//!
//! - The file is divided into *clusters* of 256 KiB. Data in a cluster is divided into *slices*, usually of 4096 bytes.
//! - The *block map* has one *entry* for each cluster's worth of blocks, which says where their slices are.
//! - A *piece* is one unit of stored metadata. A *root* describes the whole drive, either now or in a snapshot.
//! - The *superblock* points to the current root, and the *log* holds the changes to the block map since that root.
//! - "Sync" means `fdatasync` on the image file.
//!
//! # What can fail
//!
//! | failure | what the image assumes |
//! | --- | --- |
//! | Kill | The page cache survives. The kernel stops a write only between two pages. |
//! | Power loss | Any subset of the unsynced writes reaches the disk. Each 512-byte sector is all old or all new. |
//! | Write-back error | Pages never reach the disk. The page cache keeps them, or drops them at any time. |
//! | Full disk | Any call that needs space fails, at once or as a write-back error. |
//!
//! After a kill, the image has every write that completed. After a power loss, it has every write that completed
//! before a successful flush began. Snapshots and saved state are always entirely old or entirely new.
//!
//! With `OpenMode::Unsynced` every sync does nothing, so only the guarantees for a kill hold. An ephemeral image never
//! changes the image file, and uses neither the log nor the journal.
//!
//! # Invariants
//!
//! 1. Nothing overwrites metadata that the superblock on disk refers to, or a cluster that a snapshot uses.
//! 2. A free cluster is a hole on disk. The allocator punches a released cluster, and reuses the cluster only after a
//!    later sync has succeeded. So a reused cluster cannot show old data, even after a power loss.
//! 3. The file has no list of free clusters that could be wrong. Opening computes the used clusters from the roots and
//!    the log, and punches all other clusters.
//! 4. Pages that the block map has stopped using are kept until the log record of that change is confirmed, because a
//!    crash may bring the old mapping back.
//!
//! # Writing blocks (`blocks/write.rs`)
//!
//! An ordinary write does not sync, unless it finds the log full or a write-back error unrepaired. Its steps depend
//! on where the blocks are:
//!
//! - **In a cluster that only the current root uses.** The write goes in place, and needs no log record.
//! - **In an unmapped entry.** The write allocates a cluster, logs a `Fill` record, and then goes in place. If only
//!   the record reaches the disk, the cluster is a hole, and reads the same as unmapped blocks. If only the data
//!   reaches the disk, nothing refers to the cluster, and opening punches the cluster.
//! - **Anywhere else:** in a snapshot's cluster, or in a slice that takes no file space. The write puts whole slices
//!   into a cluster that belongs to the entry alone, and then logs a `Move` record with the checksum of each slice.
//!   The slices are *tentative* until a flush has confirmed that record. If only the record reaches the disk, the
//!   checksums do not match, and replay leaves the slices at their old source.
//! - **In a tentative slice.** The write first logs another `Move` record with the new checksum, and then overwrites
//!   the slice. After a kill, the slice matches the old record or the new record. After a power loss it may match
//!   neither, and then goes back to its old source, which has the flushed data.
//!
//! Clearing blocks (`blocks/clear.rs`) punches a hole, logs a record, or writes as above. If a record takes a cluster
//! away from the current root, the cluster is punched only after the record has been confirmed.
//!
//! # The journal (`journal.rs`)
//!
//! A kill could tear a block record that is longer than a page, or an atomic write. Such a write has three steps:
//! copy the records to the journal, write the records in place, and zero the journal's header. After a kill in the
//! first step, the journal fails its checksum and the blocks are old. After a kill in the second step, opening repeats
//! the write from the journal. No sync separates the steps, so the journal does not protect against a power loss.
//!
//! # Flush (`flush.rs`)
//!
//! 1. Repair any write-back error, as described below.
//! 2. Write the second copy of the new log records, if the disk has room. Remember the position of the log's end.
//! 3. Sync. The data and the log records are then on disk.
//! 4. Write that position to the superblock as the *confirmed* position. Replay trusts the records before this
//!    position without comparing slice checksums, and treats an invalid record there as damage. A crash that loses
//!    this step loses no data, because the slice checksums still match.
//! 5. If any slices were tentative, sync again. From then on those slices are overwritten in place without new
//!    checksums, which is safe only if the confirmed position is on disk.
//!
//! If the log in the file or the superblock on disk cannot be trusted, a commit replaces steps 4 and 5.
//!
//! # Commit (`commit.rs` and `transaction.rs`)
//!
//! A commit stores a new current root, and starts an empty log. Saving state, creating a snapshot, erasing the medium
//! and filling the log all cause a commit.
//!
//! 1. Write the changed pieces, two copies of each, to free clusters.
//! 2. Sync. This also puts all user data on disk.
//! 3. Write both copies of the superblock. They refer to the new pieces, and have a higher sequence number and a new
//!    log generation. The new generation invalidates all records of the old log.
//! 4. Sync.
//! 5. Punch the old log and the replaced pieces.
//!
//! A crash before step 3 leaves the old root with its log. A crash in step 3 or 4 leaves the old or the new superblock
//! in each copy. Both are valid, and opening uses the copy with the higher sequence number. After a crash in step 5,
//! opening frees the space.
//!
//! If step 3 or 4 fails, the commit writes the old superblock back and syncs. If that fails too, the superblock on
//! disk is *uncertain*. Nothing that either superblock refers to is freed until a superblock has been synced.
//!
//! Deleting a snapshot and reverting to a snapshot change only the superblock, with steps 3 and 4, so they need no
//! free space. Deleting keeps the log and its generation. Shrinking syncs a superblock with the smaller minimum length
//! before it truncates the file.
//!
//! # Write-back errors (`writeback.rs` and `rewrite.rs`)
//!
//! When Linux cannot write a page back, it marks the page clean and reports the error to one sync. The next sync
//! succeeds without having written the page. So a successful sync alone proves nothing. `WritebackTracker` runs one
//! sync at a time, and keeps two things:
//!
//! - **The `ErrorSequence`,** which counts the errors. A caller samples the count before its first write, and passes
//!   the sample to its flush. The flush fails if the count has risen, whichever thread's sync got the error.
//! - **The clusters that were written since the last successful sync.** After an error, all of them are *suspect*.
//!
//! Until the error is repaired, no log record is confirmed, nothing is committed and no released cluster is reused.
//! Each flush, save and write first attempts the repair, with all other block I/O locked out:
//!
//! 1. Punch the journal and the released clusters again, because those punches may have been lost too.
//! 2. Sync and ignore the result, so that all pages are clean and can be dropped.
//! 3. Read each suspect cluster, drop it from the page cache, write it again, and sync. Dropping is necessary on ext4.
//!    There, a page that failed to fill a hole is lost again without any error while it stays in the page cache. That
//!    is also why a new write must not go into such a page.
//! 4. Unless the log is empty, make the next flush a commit, because the log may have lost pages.
//! 5. Move each tentative slice that fails its checksum back to its old source.
//!
//! A page that the kernel has already dropped reads as whatever the disk has, so its blocks go back to their older
//! data. A failed repair counts as one more error. A write goes ahead after a failed repair, and its flush fails.
//!
//! # Opening and closing (`../open.rs` and `replay.rs`)
//!
//! The superblock has an "open" flag. Closing clears the flag, unless an error is unrepaired or the superblock is
//! uncertain. Opening takes these steps, and changes the file only from step 3 on:
//!
//! 1. Sync. If the flag is set or the sync fails, the page cache may have data that the disk does not have, so drop
//!    the file's pages. Opening a version 1 image for writing always drops them, because version 1 has no flag.
//!    `OpenMode::ReadOnly` takes this step only if the flag is set. `OpenMode::Unsynced` and `OpenMode::Ephemeral` skip it.
//! 2. Load the current root, and replay the log up to its first invalid record. From the confirmed position on, a
//!    slice moves only if it matches its checksum.
//! 3. Extend the file if the log refers to clusters past its end, since a power loss can lose the file's growth.
//! 4. Punch the rest of the log. Otherwise an old record behind a gap would become valid when the gap is filled.
//! 5. Set the flag and sync. Then confirm the log, as a flush does.
//! 6. Free the clusters that nothing refers to.
//! 7. Repeat the write that the journal holds, if any.
//!
//! `../tests` checks this protocol against a reference model, with the failures that `../file/simulation.rs` injects.

pub mod commit;
mod flush;
mod journal;
pub mod replay;
mod rewrite;
pub mod transaction;
pub mod writeback;
