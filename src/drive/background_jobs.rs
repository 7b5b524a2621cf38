//! Runs the drive's background jobs, and implements `DriveAccess`, through which a command's job uses the drive.

use std::io;
use std::rc::Rc;

use parking_lot::{MappedMutexGuard, MutexGuard};

use super::copy_target::CopyTarget;
use super::inner::DriveInner;
use crate::commands::job_context::{CopyPeer, DriveAccess};
use crate::image::{ErrorSequence, Image, StateUpdate, Wait};
use crate::scsi::Nexus;
use crate::state::medium::{ErasureId, SavedMedium};
use crate::unit::Unit;
use crate::unit::action::BackgroundJob;

impl DriveInner {
    pub(super) fn run_background_job(&self, job: BackgroundJob) {
        match job {
            BackgroundJob::Save => {
                if let Err(error) = self.save(true) {
                    self.unit().raise_internal_error(&error);
                }
            }
            BackgroundJob::Flush(nexus) => {
                if let Err(error) = self.flush(nexus, &|| true) {
                    self.unit().on_background_flush_failed(nexus, &error);
                }
            }
            // An I/O error can be ignored here, because a later read of these blocks reports it.
            BackgroundJob::PreFetch(extent) => drop(
                self.image
                    .reader(Wait::Allowed)
                    .and_then(|blocks| blocks.read(extent, |_, _| Ok(()))),
            ),
            BackgroundJob::Erase(id) => self.run_erasure_step(id, Self::erase_image),
            BackgroundJob::ReclaimSpace(id) => {
                self.image.reclaim_space();
                self.unit().on_space_reclaimed(id);
            }
            BackgroundJob::MarkValid(id) => self.run_erasure_step(id, Self::mark_valid),
        }
    }

    /// Runs one step of a format or sanitize operation. An error fails the operation.
    fn run_erasure_step(&self, id: ErasureId, step: fn(&Self, ErasureId) -> io::Result<()>) {
        let _guard = self.save_lock.lock();
        if let Err(error) = step(self, id) {
            let mut unit = self.unit();
            unit.on_image_error(&error);
            unit.fail_erasure(id);
        }
    }

    /// Erases the image. The unit's state changes only after that has succeeded.
    fn erase_image(&self, id: ErasureId) -> io::Result<()> {
        let Some((format, state)) = self.unit().prepare_erase(id) else { return Ok(()) };
        let SavedMedium { pattern, stamp_every, .. } = &state.medium;
        self.image.erase(format, pattern, *stamp_every, state.to_bytes())?;
        self.unit().on_erased(id, format, state);
        Ok(())
    }

    /// Completes a format or sanitize operation. The success is saved to disk before any initiator can see it.
    fn mark_valid(&self, id: ErasureId) -> io::Result<()> {
        let Some((state, is_format)) = self.unit().prepare_completion(id) else { return Ok(()) };
        self.image.save(StateUpdate { state: Some(state.to_bytes()), flash: None })?;
        // The image has reserved space only for the state. If the disk is full, the flash model is saved later.
        let _ = self.commit_state(true, |contents| {
            self.image.save(StateUpdate { state: None, ..contents })
        });
        self.image.shrink();
        self.unit().on_completion_saved(id, is_format);
        Ok(())
    }
}

impl DriveAccess for DriveInner {
    fn unit(&self) -> MappedMutexGuard<'_, Unit> {
        MutexGuard::map(self.lock(), |manager| &mut manager.unit)
    }

    fn image(&self) -> &Image {
        &self.image
    }

    fn save(&self, with_flash: bool) -> io::Result<()> {
        let _guard = self.save_lock.lock();
        self.commit_state(with_flash, |contents| self.image.save(contents))
    }

    fn save_and_verify(&self) -> io::Result<()> {
        let _guard = self.save_lock.lock();
        self.commit_state(false, |contents| self.image.save(contents))?;
        self.image.current_root().state().map(drop)
    }

    fn flush(&self, nexus: Nexus, will_be_reported: &dyn Fn() -> bool) -> io::Result<()> {
        let start = self.unit().begin_flush(nexus);
        let result = self.image.flush(start.since);
        let mut unit = self.unit();
        let is_reported = will_be_reported();
        unit.end_flush(start, result.is_ok(), is_reported);
        drop(unit);
        if is_reported { self.mark_errors_reported(result) } else { result }
    }

    fn sync_write(&self, since: ErrorSequence) -> io::Result<()> {
        // If the write has already been hit by a writeback error, fail it without another sync.
        self.mark_errors_reported(
            self.image.check_writeback_errors(since).and_then(|()| self.image.flush(since)),
        )
    }

    fn erase(&self, id: ErasureId) -> io::Result<()> {
        let _guard = self.save_lock.lock();
        self.erase_image(id).inspect_err(|_| self.unit().abandon_erasure(id))
    }

    fn find_peer(&self, designator: Option<&[u8]>) -> Option<Rc<dyn CopyPeer>> {
        let shelf_drives = self.shelf_drives.get().into_iter().flat_map(|list| list());
        let mut candidates = self.weak_self.upgrade().into_iter().chain(shelf_drives);
        Some(Rc::new(candidates.find_map(|inner| CopyTarget::matching(inner, designator))?))
    }

    fn run_on_peers(&self, work: &mut dyn FnMut()) {
        self.lock().set_job_waiting(true);
        work();
        self.lock().set_job_waiting(false);
    }
}
