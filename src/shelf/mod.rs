//! The set of SCSI targets in one server: the drives and, optionally, the enclosure. Transports reach all of them
//! through the [`Target`] trait.

mod enclosure;

use std::any::Any;
use std::collections::BTreeMap;
use std::path::Path;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;

pub use crate::scsi::target::Target;
use enclosure::{DriveSlots, EnclosureTarget};
pub use enclosure::{Enclosure, EnclosurePart, EnclosureReport, PartChange};

use crate::drive::{Drive, PowerAction};
use crate::error::{Result, refuse};
use crate::scsi::Nexus;
use crate::tasks::manager::{DriveEvents, OpenOptions};

/// The enclosure has the last target number, so that the drives have the same numbers with or without an enclosure.
pub const ENCLOSURE_TARGET: u8 = u8::MAX;

/// The targets, indexed by target number. A clone does not change when a drive is added or removed.
pub type TargetTable = Arc<Vec<Option<Arc<dyn Target>>>>;

/// A change to a target that a transport may have to report to its initiators.
#[derive(Clone, Copy, Debug)]
pub enum TargetChange {
    Added,
    Removed,
    /// The drive's capacity has changed.
    Capacity,
    /// The link of this nexus has gone down or been reset. `None` means all links, because the drive has lost power.
    LinkLost(Option<Nexus>),
}

/// Receives changes to the targets on behalf of a transport. It may be called under a drive's lock, so it must not
/// call a drive.
pub trait TargetListener: Send + Sync {
    fn on_change(&self, target: u8, change: TargetChange);
}

/// A listener, and the nexus that it has with every target. An iSCSI listener has no such nexus.
type ListenerEntry = (Option<Nexus>, Arc<dyn TargetListener>);

/// The targets of one server, and the transports that listen for changes to them.
pub struct Shelf {
    /// The options with which `add` opens a drive.
    options: OpenOptions,
    /// Asks the server's event loop to call [`Shelf::run_timers`].
    wake: Box<dyn Fn() + Send + Sync>,
    /// Held while a drive or an initiator is added or removed.
    hotplug_lock: Mutex<()>,
    target_table: Mutex<TargetTable>,
    listeners: Mutex<Vec<ListenerEntry>>,
    /// The iSCSI names, by initiator number.
    initiator_names: Mutex<BTreeMap<u8, String>>,
}

/// Forwards the events of the drive with this target number to the shelf.
struct DriveObserver(Weak<Shelf>, u8);

impl DriveEvents for DriveObserver {
    fn wake(&self) {
        self.0.upgrade().inspect(|shelf| (shelf.wake)());
    }

    fn link_lost(&self, nexus: Option<Nexus>) {
        self.0.upgrade().inspect(|shelf| shelf.announce(self.1, TargetChange::LinkLost(nexus)));
    }

    fn capacity_changed(&self) {
        self.0.upgrade().inspect(|shelf| shelf.announce(self.1, TargetChange::Capacity));
    }
}

impl DriveSlots for Weak<Shelf> {
    fn drives(&self) -> Vec<(u8, Arc<Drive>)> {
        self.upgrade().map(|shelf| shelf.drives()).unwrap_or_default()
    }

    fn has_named_initiator(&self, initiator: u8) -> bool {
        self.upgrade().is_some_and(|shelf| shelf.has_initiator_name(initiator))
    }

    fn on_power_switched(&self, slot: u8, is_on: bool) {
        self.upgrade().inspect(|shelf| {
            shelf.announce(slot, if is_on { TargetChange::Added } else { TargetChange::Removed })
        });
    }
}

fn downcast<T: Target>(target: Arc<dyn Target>) -> Option<Arc<T>> {
    (target as Arc<dyn Any + Send + Sync>).downcast().ok()
}

impl Shelf {
    pub fn new(options: OpenOptions, wake: impl Fn() + Send + Sync + 'static) -> Arc<Self> {
        let (hotplug_lock, target_table, listeners, initiator_names) = Default::default();
        Arc::new(Self {
            options,
            wake: Box::new(wake),
            hotplug_lock,
            target_table,
            listeners,
            initiator_names,
        })
    }

    pub fn target_table(&self) -> TargetTable {
        self.target_table.lock().clone()
    }

    pub fn targets(&self) -> Vec<Arc<dyn Target>> {
        self.target_table().iter().flatten().cloned().collect()
    }

    pub fn target(&self, number: u8) -> Option<Arc<dyn Target>> {
        self.target_table.lock().get(usize::from(number))?.clone()
    }

    pub fn drives(&self) -> Vec<(u8, Arc<Drive>)> {
        let target_table = self.target_table();
        let numbered = (0..=u8::MAX).zip(target_table.iter());
        numbered.filter_map(|(number, slot)| Some((number, downcast(slot.clone()?)?))).collect()
    }

    pub fn drive(&self, target: u8) -> Result<Arc<Drive>> {
        match self.target(target).and_then(downcast) {
            Some(drive) => Ok(drive),
            None => refuse!("there is no drive {target}"),
        }
    }

    pub fn enclosure(&self) -> Option<Arc<Enclosure>> {
        Some(self.target(ENCLOSURE_TARGET).and_then(downcast::<EnclosureTarget>)?.enclosure.clone())
    }

    /// Adds the enclosure. Call this before any initiator connects.
    pub fn add_enclosure(self: &Arc<Self>) -> Result<()> {
        if self.target(ENCLOSURE_TARGET).is_some() {
            // A drive has the enclosure's target number, so there are 256 drives.
            refuse!("an enclosure has room for 255 drives");
        }
        let seed = self.options.seed.wrapping_add(ENCLOSURE_TARGET.into());
        match EnclosureTarget::start(Enclosure::with_slots(Box::new(Arc::downgrade(self)), seed)) {
            Ok(target) => self.set_target(ENCLOSURE_TARGET, Some(Arc::new(target))),
            Err(error) => refuse!("the enclosure cannot start: {error}"),
        }
        Ok(())
    }

    /// Opens an image as target `wanted`, or as the first free target if `wanted` is `None`. Returns the target
    /// number.
    pub fn add(self: &Arc<Self>, path: &Path, wanted: Option<u8>) -> Result<u8> {
        self.add_with(path, wanted, &self.options)
    }

    /// Like [`Self::add`], but with other options than the shelf's.
    pub fn add_with(
        self: &Arc<Self>,
        path: &Path,
        wanted: Option<u8>,
        options: &OpenOptions,
    ) -> Result<u8> {
        let _guard = self.hotplug_lock.lock();
        let mut candidates = wanted.map_or(0..=u8::MAX, |target| target..=target);
        let Some(target) = candidates.find(|&target| self.target(target).is_none()) else {
            match wanted {
                Some(ENCLOSURE_TARGET) | None if self.enclosure().is_some() => {
                    refuse!("the enclosure has room for drives 0 to 254")
                }
                Some(target) => refuse!("there is a drive {target} already"),
                None => refuse!("the shelf has 256 drives, the limit; remove one first"),
            }
        };
        let seed = options.seed.wrapping_add(target.into());
        let drive = Drive::open(path, &OpenOptions { seed, ..options.clone() })?;
        drive.set_observer(Arc::new(DriveObserver(Arc::downgrade(self), target)));
        let shelf = Arc::downgrade(self);
        drive
            .set_shelf_drives(move || shelf.drives().into_iter().map(|(_, drive)| drive).collect());
        let has_power =
            self.enclosure().is_none_or(|enclosure| enclosure.on_drive_inserted(target));
        if !has_power {
            drive.power(PowerAction::Off)?;
        }
        let attached: Vec<Nexus> =
            self.listeners.lock().iter().filter_map(|(nexus, _)| *nexus).collect();
        self.initiator_names
            .lock()
            .iter()
            .for_each(|(&host, name)| drive.set_initiator_name(host, name));
        attached.into_iter().for_each(|nexus| drive.attach(nexus));
        self.set_target(target, Some(Arc::new(drive)));
        self.duplicate_wwn_warning(target).inspect(|warning| log::warn!("{warning}"));
        (self.wake)();
        if has_power {
            self.announce(target, TargetChange::Added);
        }
        Ok(target)
    }

    /// Returns a warning if another drive has the same WWN as drive `target`. That is not an error, because some
    /// tests give two drives one WWN on purpose.
    pub fn duplicate_wwn_warning(&self, target: u8) -> Option<String> {
        let names =
            |drive: &Drive| [drive.designators(), vec![drive.wwn().to_be_bytes().into()]].concat();
        let drives = self.drives();
        let own_names = names(&drives.iter().find(|(number, _)| *number == target)?.1);
        let mut others = drives.iter().filter(|(other, _)| *other != target);
        let (other, wwn) = others.find_map(|(other, drive)| {
            Some((other, hex::encode(names(drive).iter().find(|name| own_names.contains(name))?)))
        })?;
        Some(format!(
            "drives {other} and {target} have the same WWN, {wwn}, so multipath will merge them \
             and mix their data; make a second drive with `sassd create`, not with cp"
        ))
    }

    /// Removes a drive, and closes its image.
    pub fn remove(&self, target: u8) -> Result<()> {
        let _guard = self.hotplug_lock.lock();
        let device = self.drive(target)?;
        self.set_target(target, None);
        let closed = device.shut_down();
        self.announce(target, TargetChange::Removed);
        closed
    }

    fn set_target(&self, target: u8, device: Option<Arc<dyn Target>>) {
        let mut target_table = self.target_table.lock();
        let target_table = Arc::make_mut(&mut target_table);
        target_table.resize(target_table.len().max(usize::from(target) + 1), None);
        target_table[usize::from(target)] = device;
    }

    fn announce(&self, target: u8, change: TargetChange) {
        self.listeners.lock().iter().for_each(|(_, listener)| listener.on_change(target, change));
    }

    /// Adds the listener of a transport, such as iSCSI, whose nexuses each reach only one target.
    pub fn add_listener(&self, listener: Arc<dyn TargetListener>) {
        self.listeners.lock().push((None, listener));
    }

    /// Gives initiator number `host` an iSCSI name, on all present and future targets.
    pub fn set_initiator_name(&self, host: u8, name: &str) {
        let _guard = self.hotplug_lock.lock();
        self.initiator_names.lock().insert(host, name.into());
        self.targets().iter().for_each(|target| target.set_initiator_name(host, name));
    }

    /// Whether initiator number `host` has an iSCSI name.
    pub fn has_initiator_name(&self, host: u8) -> bool {
        self.initiator_names.lock().contains_key(&host)
    }

    /// Connects a nexus to all present and future targets.
    pub fn attach(&self, nexus: Nexus, listener: Arc<dyn TargetListener>) {
        let _guard = self.hotplug_lock.lock();
        self.listeners.lock().push((Some(nexus), listener));
        self.targets().iter().for_each(|target| target.attach(nexus));
    }

    pub fn detach(&self, nexus: Nexus) {
        let _guard = self.hotplug_lock.lock();
        self.listeners.lock().retain(|(attached, _)| *attached != Some(nexus));
        self.targets().iter().for_each(|target| target.detach(nexus));
    }

    /// Runs the targets' timers, and returns the time until the next timer is due.
    pub fn run_timers(&self) -> Duration {
        self.targets().iter().map(|target| target.run_timers()).min().unwrap_or(Duration::MAX)
    }
}
