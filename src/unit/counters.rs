//! Counts the power-on time, commands and transferred bytes, and handles I/O errors of the image.

use std::io::{self, ErrorKind};
use std::time::Duration;

use super::Unit;
use super::defects::BlockOperation;
use crate::scsi::field::add_saturating;
use crate::scsi::{Extent, Sense, TaskId, sense};
use crate::state::self_test::SelfTestAbort;

impl Unit {
    /// The total time that the drive has been powered on, including the time that is not in the saved logs yet.
    pub fn power_on_seconds(&self) -> u64 {
        let powered = self.has_power();
        let uncounted_seconds = if powered { (self.now - self.counted_until).as_secs() } else { 0 };
        self.persistent.logs.power_on_seconds + uncounted_seconds
    }

    pub fn power_on_hours(&self) -> u64 {
        self.power_on_seconds() / 3600
    }

    /// Adds the whole seconds that have passed since the last call to the saved logs.
    pub(super) fn count_power_on_time(&mut self) {
        let uncounted_seconds = self.power_on_seconds() - self.persistent.logs.power_on_seconds;
        self.counted_until += Duration::from_secs(uncounted_seconds);
        add_saturating(&mut self.persistent.logs.power_on_seconds, uncounted_seconds);
    }

    /// Log page 37h counts only some of the commands that are received (SSD400S.B §16.7.17).
    #[inline]
    pub fn count_command(&mut self, opcode: u8) {
        match opcode {
            // READ (6) and (10).
            0x08 | 0x28 => add_saturating(&mut self.persistent_mut().logs.read_commands, 1),
            // WRITE (6) and (10), and WRITE AND VERIFY (10) and (16).
            0x0a | 0x2a | 0x2e | 0x8e => {
                add_saturating(&mut self.persistent_mut().logs.write_commands, 1)
            }
            _ => {}
        }
    }

    /// Adds blocks to the byte and command counters. [`Self::count_write`] also updates the flash model.
    pub fn count_blocks(&mut self, operation: BlockOperation, extent: Extent) {
        let bytes = self.medium.bytes_of(extent);
        self.count_bytes(operation, bytes.end - bytes.start);
    }

    /// Adds written blocks to the counters and the flash model. `group` is the command's GROUP NUMBER.
    pub fn count_write(&mut self, extent: Extent, group: u8) {
        self.count_blocks(BlockOperation::Write, extent);
        let bytes = self.medium.bytes_of(extent);
        self.flash_mut().write_in(group, bytes);
        if self.mode.settings().thresholds.limits != [None; 2] {
            self.update_thresholds();
        }
        if self.image_failing {
            self.image_failing = false;
            log::info!(
                "drive {}: writes to the image work again",
                self.persistent.identity.serial.escape_debug()
            );
        }
        if self.counters.writes.is_multiple_of(256) {
            self.update_health();
        }
    }

    fn count_bytes(&mut self, operation: BlockOperation, bytes: u64) {
        self.mark_unsaved();
        let (logs, counters) = (&mut self.persistent.logs, &mut self.counters);
        add_saturating(&mut logs.errors[operation as usize].bytes, bytes);
        let (lifetime_bytes, total, commands) = match operation {
            BlockOperation::Read => {
                (&mut logs.bytes_read, &mut counters.bytes_read, &mut counters.reads)
            }
            BlockOperation::Write => {
                (&mut logs.bytes_written, &mut counters.bytes_written, &mut counters.writes)
            }
            BlockOperation::Verify => return,
        };
        add_saturating(lifetime_bytes, bytes);
        add_saturating(total, bytes);
        *commands += 1;
    }

    /// Returns the sense for an I/O error of the image. Only the first error is logged, until a write succeeds
    /// again.
    pub fn on_image_error(&mut self, error: &io::Error) -> Sense {
        if !std::mem::replace(&mut self.image_failing, true) {
            let serial = self.persistent.identity.serial.escape_debug();
            log::error!("drive {serial}: the host machine cannot read or write the image: {error}");
        }
        match error.kind() {
            ErrorKind::StorageFull | ErrorKind::QuotaExceeded | ErrorKind::FileTooLarge => {
                self.profile.out_of_space
            }
            _ => sense::INTERNAL_TARGET_FAILURE,
        }
    }

    /// Handles an I/O error that no command can report. Every known nexus gets a deferred error (the internal error
    /// condition of SSD400S.B §18.1.6), but only for the first error until a write succeeds again.
    pub fn raise_internal_error(&mut self, error: &io::Error) {
        let (is_new, sense) = (!self.image_failing, self.on_image_error(error));
        if is_new {
            self.attentions.defer_for_all(sense);
        }
    }

    /// Called when a command arrives that an EXTENDED COPY has issued internally. It only ends the idle time of log
    /// page 19h.
    pub fn on_internal_command(&mut self) {
        self.statistics.on_arrival(self.now);
    }

    /// Counts a completed read or write in log page 19h.
    #[inline]
    pub fn count_transfer(&mut self, is_write: bool, blocks: u64, arrived: Duration) {
        self.statistics.on_transfer(is_write, blocks, self.now - arrived);
    }

    /// Counts an aborted task. If the task waits for a foreground self-test, the test is aborted too.
    pub fn on_task_aborted(&mut self, id: TaskId) {
        self.counters.aborted += 1;
        if self.self_tests.foreground_task() == Some(id) {
            self.abort_self_test(SelfTestAbort::Reset);
        }
    }

    /// Writes every page of the flash model in order, and then as many pages at random. This is for benchmarks.
    #[cfg(feature = "benchmark")]
    pub fn fill_flash_model(&mut self) {
        use crate::flash::PAGE_SIZE;
        let (pages, mut random) = (self.medium.capacity().bytes / PAGE_SIZE, self.random.fork());
        for page in (0..pages).chain((0..pages).map(|_| random.u64(..pages))) {
            self.flash_mut().write(page * PAGE_SIZE..(page + 1) * PAGE_SIZE);
        }
    }
}
