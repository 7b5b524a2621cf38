//! What a transport tells the drive of its nexuses, and what an enclosure sees of it.

use super::handle::Drive;
use crate::pages::vpd;
use crate::scsi::answers::descriptors;
use crate::scsi::{Ending, Function, FunctionResponse, IsidBinding, Nexus, Port, Task};

/// A drive, as a host sees it from outside.
pub struct Outside {
    pub has_power: bool,
    pub predicts_failure: bool,
    /// The SAS address of each port, and the host's if the two have a link.
    pub phys: [(u64, Option<u64>); 2],
}

impl Drive {
    /// Carries out a function, and answers once every command that it aborted has ended. `answer`
    /// runs under the drive's lock.
    pub(crate) fn manage_then(
        &self,
        nexus: Nexus,
        function: Function,
        answer: impl FnOnce(FunctionResponse) + Send + 'static,
    ) {
        self.core.with(|manager| manager.manage(nexus, function, Box::new(answer)));
    }

    pub(crate) fn add_placeholder(&self, placeholder: Task) {
        self.core.lock().add_placeholder(placeholder);
    }

    pub(crate) fn withdraw_placeholder(&self, nexus: Nexus, tag: u64) {
        self.core.lock().remove_placeholder(nexus, tag);
    }

    pub(crate) fn introduce(&self, host: u8, name: &str) {
        self.core.with_unit(|unit| unit.set_initiator_name(host, name));
    }

    pub(crate) fn isid_bindings(&self) -> Vec<IsidBinding> {
        self.core.lock().unit.persistent().isid_bindings.clone()
    }

    pub(crate) fn bind_isids(&self, bindings: Vec<IsidBinding>) {
        let saved = self.saved(|unit| {
            unit.bind_isids(bindings);
            Ok(())
        });
        saved.unwrap_or_else(|error| {
            log::warn!("cannot record the identity of an iSCSI session: {error}")
        });
    }

    pub(crate) fn is_reachable(&self, nexus: Nexus) -> bool {
        self.core.lock().unit.is_reachable(nexus)
    }

    pub(crate) fn name(&self) -> u64 {
        self.core.lock().unit.persistent().identity.name()
    }

    /// What multipath knows the drive by: the logical unit's NAA names, or else its other designators.
    pub(crate) fn designators(&self) -> Vec<Vec<u8>> {
        let page = vpd::render(&self.core.lock().unit, Port::A, 0x83).unwrap_or(vec![0; 4]);
        let of_unit = descriptors(&page[4..]).filter(|one| one.len() > 4 && one[1] & 0x30 == 0);
        let (naa, others): (Vec<_>, Vec<_>) = of_unit.partition(|one| one[1] & 0x0f == 0x03);
        (if naa.is_empty() { others } else { naa })
            .into_iter()
            .map(|one| one[4..].to_vec())
            .collect()
    }

    pub(crate) fn outside(&self, asker: Nexus) -> Outside {
        let unit = &self.core.lock().unit;
        let phy = |port| {
            let host = unit
                .is_reachable(asker.via(port))
                .then(|| unit.reservations().path(asker).initiator);
            (unit.persistent().identity.port_address(port), host)
        };
        let predicts_failure = unit.current_exception().is_some_and(|sense| sense.is_prediction());
        Outside { has_power: unit.has_power(), predicts_failure, phys: Port::BOTH.map(phy) }
    }

    /// A transport has connected.
    pub(crate) fn attach(&self, nexus: Nexus) {
        self.core.with_unit(|unit| unit.set_attached(nexus, true));
    }

    pub(crate) fn summarize_attentions(&self, nexus: Nexus) {
        self.core.with_unit(|unit| unit.summarize_attentions(nexus));
    }

    /// The transport has gone, and the nexus with it.
    pub(crate) fn detach(&self, nexus: Nexus) {
        self.core.with(|manager| {
            manager.unit.set_attached(nexus, false);
            manager.lose_nexus(nexus, Ending::UNREACHABLE);
        });
    }

    pub(crate) fn reset_initiator(&self, nexus: Nexus) {
        self.core.with(|manager| {
            manager.unit.log_event(format_args!("{nexus} reset by its guest"));
            manager.lose_nexus(nexus, Ending::RESET);
        });
    }

    /// Hands back, to be sent again, the commands that have not started, and with `all` the rest.
    pub(crate) fn recall(&self, nexus: Nexus, all: bool) {
        self.core.with(|manager| manager.recall(nexus, all));
    }
}
