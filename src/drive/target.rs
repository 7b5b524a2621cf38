//! Implements the [`Target`] traits, through which transports use a drive, and describes the drive to the shelf.

use std::sync::atomic::Ordering;
use std::time::Duration;

use super::clock::to_nanos;
use super::handle::Drive;
use crate::image::Wait;
use crate::pages::vpd;
use crate::scsi::responses::split_descriptors;
use crate::scsi::target::{BlockingHook, FunctionCallback, PolledTarget, Target};
use crate::scsi::wire::vpd::{DEVICE_IDENTIFICATION, DesignatorHeader, body, split_designator};
use crate::scsi::{CommandResult, IsidBinding, Nexus, Port, Task, TaskManagementFunction};

/// What the enclosure reports about the drive in a slot.
pub struct DriveSlotInfo {
    pub has_power: bool,
    pub predicts_failure: bool,
    /// For each port, its SAS address, and the initiator's SAS address if the two have a link.
    pub phys: [(u64, Option<u64>); 2],
}

impl Drive {
    /// The identifiers by which multipath recognises the drive: the logical unit's NAA designators, or its other
    /// designators if it has no NAA designator.
    pub(crate) fn designators(&self) -> Vec<Vec<u8>> {
        let page = vpd::render(&self.inner.lock().unit, Port::A, DEVICE_IDENTIFICATION)
            .unwrap_or_default();
        let (naa, others): (Vec<_>, Vec<_>) = split_descriptors(body(&page))
            .filter_map(split_designator)
            .filter(|(header, designator)| {
                header.kind() & DesignatorHeader::ASSOCIATION == DesignatorHeader::LOGICAL_UNIT
                    && !designator.is_empty()
            })
            .partition(|(header, _)| {
                header.kind() & DesignatorHeader::DESIGNATOR_TYPE == DesignatorHeader::NAA
            });
        let chosen = if naa.is_empty() { others } else { naa };
        chosen.into_iter().map(|(_, designator)| designator.to_vec()).collect()
    }

    /// Describes the drive for an enclosure page that the initiator of `nexus` has requested.
    pub(crate) fn slot_info(&self, nexus: Nexus) -> DriveSlotInfo {
        let unit = &self.inner.lock().unit;
        let phy = |port| {
            let initiator_address = unit
                .is_reachable(nexus.via(port))
                .then(|| unit.reservations().path(nexus).initiator);
            (unit.persistent().identity.port_address(port), initiator_address)
        };
        let predicts_failure =
            unit.current_exception().is_some_and(|sense| sense.is_failure_prediction());
        DriveSlotInfo { has_power: unit.has_power(), predicts_failure, phys: Port::BOTH.map(phy) }
    }
}

impl Target for Drive {
    fn wwn(&self) -> u64 {
        self.inner.lock().unit.persistent().identity.wwn()
    }

    fn submit_task(&self, task: Task) {
        self.submit_polled(task, None);
        self.stop_polling();
    }

    fn add_placeholder(&self, placeholder: Task) {
        self.inner.lock().add_placeholder(placeholder);
    }

    fn withdraw_placeholder(&self, nexus: Nexus, tag: u64) {
        self.inner.lock().remove_placeholder(nexus, tag);
    }

    fn submit_function(
        &self,
        nexus: Nexus,
        function: TaskManagementFunction,
        respond: FunctionCallback,
    ) {
        self.inner.with_manager(|manager| manager.submit_function(nexus, function, respond));
    }

    fn return_commands(&self, nexus: Nexus, include_started: bool) {
        self.inner.with_manager(|manager| manager.return_commands(nexus, include_started));
    }

    fn is_reachable(&self, nexus: Nexus) -> bool {
        self.inner.lock().unit.is_reachable(nexus)
    }

    fn attach(&self, nexus: Nexus) {
        self.inner.with_unit(|unit| unit.set_attached(nexus, true));
    }

    fn detach(&self, nexus: Nexus) {
        self.inner.with_manager(|manager| {
            manager.unit.set_attached(nexus, false);
            manager.lose_nexus(nexus, CommandResult::UNREACHABLE);
        });
    }

    fn reset_initiator(&self, nexus: Nexus) {
        self.inner.with_manager(|manager| {
            manager.unit.log_event(format_args!("{nexus} reset by its guest"));
            manager.lose_nexus(nexus, CommandResult::RESET);
        });
    }

    fn summarize_attentions(&self, nexus: Nexus) {
        self.inner.with_unit(|unit| unit.summarize_attentions(nexus));
    }

    fn set_initiator_name(&self, initiator: u8, name: &str) {
        self.inner.with_unit(|unit| unit.set_initiator_name(initiator, name));
    }

    fn isid_bindings(&self) -> Vec<IsidBinding> {
        self.inner.lock().unit.persistent().isid_bindings.clone()
    }

    fn save_isid_bindings(&self, bindings: Vec<IsidBinding>) {
        let saved = self.change_and_save(|unit| {
            unit.bind_isids(bindings);
            Ok(())
        });
        saved.unwrap_or_else(|error| {
            log::warn!("cannot record the identity of an iSCSI session: {error}")
        });
    }

    fn run_timers(&self) -> Duration {
        self.inner.wakeup_nanos.store(u64::MAX, Ordering::SeqCst);
        self.inner.run_ready_work(self.inner.lock(), None);
        self.inner.move_uncached_reads_to_pool();
        let due = self.inner.next_timer_nanos.load(Ordering::SeqCst);
        self.inner.wakeup_nanos.store(due, Ordering::SeqCst);
        Duration::from_nanos(due).saturating_sub(self.inner.clock.now())
    }

    fn as_polled(&self) -> Option<&dyn PolledTarget> {
        Some(self)
    }
}

impl PolledTarget for Drive {
    fn prefetch(&self, tasks: &mut dyn Iterator<Item = &Task>) {
        let mut lbas = tasks.filter_map(|task| task.cdb.read_lba()).peekable();
        if lbas.peek().is_some()
            && let Ok(reader) = self.inner.image.reader(Wait::Never)
        {
            reader.prefetch(lbas);
        }
    }

    fn submit_polled(&self, task: Task, hook: Option<BlockingHook>) {
        let mut manager =
            if task.continues_batch { self.inner.lock_without_clock() } else { self.inner.lock() };
        manager.submit_task(task);
        self.inner.run_ready_work(manager, hook);
    }

    fn poll(&self, horizon: Duration, hook: Option<BlockingHook>) -> bool {
        let now = self.inner.clock.now();
        if self.inner.next_timer_nanos.load(Ordering::Relaxed) <= to_nanos(now) {
            self.inner.run_ready_work(self.inner.lock(), hook);
        }
        self.inner.retry_uncached_reads(now)
            || self.inner.next_timer_nanos.load(Ordering::Relaxed) <= to_nanos(now + horizon)
    }

    fn stop_polling(&self) {
        self.inner.stop_polling();
    }
}
