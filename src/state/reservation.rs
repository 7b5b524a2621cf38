//! SCSI-3 persistent reservations, and the older reservations of RESERVE (SSD400S.B §16.13, §16.35, §18.1.9; SBC-2
//! 4.10).

use std::io;

use serde::{Deserialize, Serialize};

use crate::image::damage_error;
use crate::profile::quirks::Quirks;
use crate::scsi::{CommandResult, Nexus, Port, Reset, Sense, sense};

pub const MAX_REGISTRATIONS: usize = 128;

/// Decides whether a command conflicts with a reservation that another nexus holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReservationAccess {
    /// Never conflicts, or its handler decides.
    AlwaysAllowed,
    /// Allowed under a persistent reservation, but conflicts with RESERVE.
    AllowedUnderPr,
    Read,
    Write,
}

/// A persistent reservation's type, by its code.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ReservationType(pub u8);

impl ReservationType {
    /// Whether this is one of the write exclusive types.
    fn allows_all_reads(self) -> bool {
        matches!(self.0, 1 | 5 | 7)
    }

    /// Whether this is a registrants only type or an all registrants type.
    fn allows_registrants(self) -> bool {
        self.0 >= 5
    }

    /// Whether this is an all registrants type.
    pub fn is_held_by_all(self) -> bool {
        self.0 >= 7
    }

    pub fn name(self) -> String {
        let access = if self.allows_all_reads() { "write exclusive" } else { "exclusive access" };
        match self.0 {
            5 | 6 => format!("{access}, registrants only"),
            7 | 8 => format!("{access}, all registrants"),
            _ => access.into(),
        }
    }
}

/// An I_T nexus, identified by the initiator's SAS address and the port. A `Nexus` is not enough, because SPEC_I_PT
/// can register initiators that never connect.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NexusPath {
    pub initiator: u64,
    pub port: Port,
}

#[derive(Clone, Copy, Debug)]
pub struct Registration {
    pub path: NexusPath,
    pub key: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Reservation {
    None,
    /// By RESERVE (6) or (10).
    Unit(Nexus),
    /// The path is the holder. It is ignored for the all registrants types.
    Persistent(ReservationType, NexusPath),
}

/// The effects of a reservation change on other nexuses.
#[derive(Default)]
pub struct ReservationEffects {
    pub attentions: Vec<(NexusPath, Sense)>,
    /// The paths whose tasks PREEMPT AND ABORT aborts.
    pub preempted: Vec<NexusPath>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SavedReservations {
    registrations: Vec<SavedRegistration>,
    /// The reservation's type code.
    reservation: Option<u8>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct SavedRegistration {
    initiator: u64,
    port: Port,
    key: u64,
    /// Whether this registrant holds the reservation.
    holder: bool,
}

pub struct Reservations {
    registrations: Vec<Registration>,
    reservation: Reservation,
    generation: u32,
    aptpl: bool,
    /// A bit for each registered nexus, so that the check of a command takes constant time.
    registered: u128,
    /// The SAS address of each initiator, by host number.
    addresses: [u64; Nexus::ALL_HOSTS as usize],
}

type ReservationResult = Result<ReservationEffects, CommandResult>;

impl Reservations {
    /// `types` are the codes of the reservation types that the drive supports.
    pub fn load(types: &[u8], saved: Option<SavedReservations>) -> io::Result<Self> {
        let mut loaded = Self {
            registrations: Vec::new(),
            reservation: Reservation::None,
            generation: 0,
            aptpl: saved.is_some(),
            registered: 0,
            addresses: [0; _],
        };
        Nexus::all().for_each(|nexus| {
            loaded.addresses[usize::from(nexus.host())] = nexus.initiator_address()
        });
        let saved = saved.unwrap_or_default();
        let kind = saved.reservation.filter(|code| types.contains(code)).map(ReservationType);
        let mut is_valid = saved.registrations.len() <= MAX_REGISTRATIONS;
        for SavedRegistration { initiator, port, key, holder } in
            saved.registrations.into_iter().take(MAX_REGISTRATIONS)
        {
            let path = NexusPath { initiator, port };
            is_valid &= key != 0 && loaded.key(path).is_none();
            loaded.registrations.push(Registration { path, key });
            if let Some(kind) = kind.filter(|_| holder) {
                loaded.reservation = Reservation::Persistent(kind, path);
            }
        }
        loaded.rebuild_registered_bitmap();
        if !is_valid || saved.reservation.is_some() != loaded.kind().is_some() {
            return Err(damage_error("the saved reservations are inconsistent"));
        }
        Ok(loaded)
    }

    pub fn save(&self) -> Option<SavedReservations> {
        let saved = |&Registration { path, key }: &Registration| SavedRegistration {
            initiator: path.initiator,
            port: path.port,
            key,
            holder: self.holds(path),
        };
        self.aptpl.then(|| SavedReservations {
            registrations: self.registrations.iter().map(saved).collect(),
            reservation: self.kind().map(|kind| kind.0),
        })
    }

    pub fn path(&self, nexus: Nexus) -> NexusPath {
        NexusPath { initiator: self.addresses[usize::from(nexus.host())], port: nexus.port() }
    }

    /// Returns `None` if the path's initiator has no host number.
    pub fn nexus(&self, path: NexusPath) -> Option<Nexus> {
        Nexus::all().find(|&nexus| self.path(nexus) == path)
    }

    /// Assigns a host number to a different initiator. A RESERVE reservation of the previous initiator is released.
    pub fn set_address(&mut self, host: u8, address: u64) {
        self.addresses[usize::from(host)] = address;
        self.unit_holder()
            .filter(|holder| holder.host() == host)
            .into_iter()
            .for_each(|holder| self.release_unit(holder));
        self.rebuild_registered_bitmap();
    }

    pub fn registrations(&self) -> &[Registration] {
        &self.registrations
    }

    pub fn generation(&self) -> u32 {
        self.generation
    }

    /// APTPL: whether the registrations and the reservation survive a power cycle.
    pub fn is_persistent(&self) -> bool {
        self.aptpl
    }

    pub fn set_persistent(&mut self, aptpl: bool) {
        self.aptpl = aptpl;
    }

    /// The nexus that holds a reservation by RESERVE.
    pub fn unit_holder(&self) -> Option<Nexus> {
        if let Reservation::Unit(holder) = self.reservation { Some(holder) } else { None }
    }

    pub fn key(&self, path: NexusPath) -> Option<u64> {
        self.registrations
            .iter()
            .find(|registration| registration.path == path)
            .map(|registration| registration.key)
    }

    pub fn kind(&self) -> Option<ReservationType> {
        if let Reservation::Persistent(kind, _) = self.reservation { Some(kind) } else { None }
    }

    pub fn holds(&self, path: NexusPath) -> bool {
        match self.reservation {
            Reservation::Persistent(kind, _) if kind.is_held_by_all() => self.key(path).is_some(),
            Reservation::Persistent(_, holder) => holder == path,
            _ => false,
        }
    }

    /// The key that READ RESERVATION shows, which is zero if all registrants hold the reservation.
    pub fn holder_key(&self) -> u64 {
        match self.reservation {
            Reservation::Persistent(kind, holder) if !kind.is_held_by_all() => {
                self.key(holder).unwrap_or(0)
            }
            _ => 0,
        }
    }

    #[inline]
    pub fn conflicts(&self, nexus: Nexus, access: ReservationAccess) -> bool {
        match (self.reservation, access) {
            (Reservation::None, _)
            | (_, ReservationAccess::AlwaysAllowed)
            | (Reservation::Persistent(..), ReservationAccess::AllowedUnderPr) => false,
            (Reservation::Unit(holder), _) => holder != nexus,
            (Reservation::Persistent(kind, _), ReservationAccess::Read)
                if kind.allows_all_reads() =>
            {
                false
            }
            (Reservation::Persistent(kind, _), _) if kind.allows_registrants() => {
                self.registered >> nexus.index() & 1 == 0
            }
            (Reservation::Persistent(_, holder), _) => holder != self.path(nexus),
        }
    }

    /// The caller has checked that nobody else holds a reservation.
    pub fn reserve_unit(&mut self, nexus: Nexus) {
        self.reservation = Reservation::Unit(nexus);
    }

    pub fn release_unit(&mut self, nexus: Nexus) {
        if self.reservation == Reservation::Unit(nexus) {
            self.reservation = Reservation::None;
        }
    }

    pub fn reset(&mut self, kind: Reset, quirks: Quirks) {
        let released = match kind {
            Reset::PowerOn | Reset::Hard(_) | Reset::LogicalUnit => self.unit_holder(),
            Reset::NexusLoss(nexus) => (!quirks.contains(Quirks::SPC2_RESERVE)).then_some(nexus),
            Reset::PowerOff | Reset::PowerLossExpected => None,
        };
        released.into_iter().for_each(|nexus| self.release_unit(nexus));
        if matches!(kind, Reset::Hard(_)) && quirks.contains(Quirks::RESET_CLEARS_GENERATION) {
            self.generation = 0;
        } else if kind == Reset::PowerOn {
            self.generation = 0;
            if !self.aptpl {
                (self.registrations, self.reservation, self.registered) =
                    (Vec::new(), Reservation::None, 0);
            }
        }
    }

    fn rebuild_registered_bitmap(&mut self) {
        let registered = Nexus::all().filter(|&nexus| self.key(self.path(nexus)).is_some());
        self.registered = registered.fold(0, |all, nexus| all | 1 << nexus.index());
    }

    /// Increments PRGENERATION, after a change to the registrations.
    pub fn next_generation(&mut self) {
        self.generation = self.generation.wrapping_add(1);
        self.rebuild_registered_bitmap();
    }

    /// Builds a unit attention for each registrant except `cause`.
    fn notify_registrants(&self, sense: Sense, cause: NexusPath) -> ReservationEffects {
        let others = self.registrations.iter().filter(|registration| registration.path != cause);
        ReservationEffects {
            attentions: others.map(|registration| (registration.path, sense)).collect(),
            preempted: Vec::new(),
        }
    }

    /// Registers each of `paths` with `key`, or unregisters them if `key` is zero. The caller has checked the
    /// sender's own key.
    pub fn register(
        &mut self,
        sender: NexusPath,
        paths: &[NexusPath],
        key: u64,
    ) -> ReservationResult {
        let new = paths.iter().filter(|&&path| key != 0 && self.key(path).is_none()).count();
        if self.registrations.len() + new > MAX_REGISTRATIONS {
            return Err(sense::INSUFFICIENT_REGISTRATION_RESOURCES.into());
        }
        for &path in paths {
            match self.registrations.iter_mut().find(|registration| registration.path == path) {
                Some(registration) => registration.key = key,
                None => self.registrations.push(Registration { path, key }),
            }
        }
        self.registrations.retain(|registration| registration.key != 0);
        self.next_generation();
        match self.kind() {
            Some(_)
                if !self.registrations.iter().any(|registration| self.holds(registration.path)) =>
            {
                Ok(self.end_reservation(sender))
            }
            _ => Ok(ReservationEffects::default()),
        }
    }

    fn end_reservation(&mut self, cause: NexusPath) -> ReservationEffects {
        let shared = self.kind().is_some_and(ReservationType::allows_registrants);
        self.reservation = Reservation::None;
        if shared {
            self.notify_registrants(sense::RESERVATIONS_RELEASED, cause)
        } else {
            ReservationEffects::default()
        }
    }

    pub fn reserve(&mut self, sender: NexusPath, kind: ReservationType) -> ReservationResult {
        match self.kind() {
            None => self.reservation = Reservation::Persistent(kind, sender),
            Some(held) if held == kind && self.holds(sender) => {}
            Some(_) => return Err(CommandResult::RESERVATION_CONFLICT),
        }
        Ok(ReservationEffects::default())
    }

    /// `kind` is `None` if the CDB's type or scope is invalid.
    pub fn release(
        &mut self,
        sender: NexusPath,
        kind: Option<ReservationType>,
    ) -> ReservationResult {
        if !self.holds(sender) {
            Ok(ReservationEffects::default())
        } else if self.kind() == kind {
            Ok(self.end_reservation(sender))
        } else {
            Err(sense::INVALID_RELEASE_OF_PERSISTENT_RESERVATION.into())
        }
    }

    pub fn clear(&mut self, sender: NexusPath) -> ReservationResult {
        let effects = self.notify_registrants(sense::RESERVATIONS_PREEMPTED, sender);
        (self.registrations, self.reservation) = (Vec::new(), Reservation::None);
        self.next_generation();
        Ok(effects)
    }

    /// Removes the registrations that have `key`. An invalid `kind` is an error only if the sender takes over the
    /// reservation.
    pub fn preempt(
        &mut self,
        sender: NexusPath,
        key: u64,
        kind: Result<ReservationType, Sense>,
    ) -> ReservationResult {
        let old = self.kind();
        let takes_over = old.is_some() && key == self.holder_key();
        if key == 0 && !takes_over {
            return Err(sense::invalid_parameter(8).into());
        }
        let matching =
            self.registrations.iter().filter(|registration| key == 0 || registration.key == key);
        let preempted: Vec<NexusPath> = matching.map(|registration| registration.path).collect();
        if preempted.is_empty() {
            return Err(CommandResult::RESERVATION_CONFLICT);
        }
        if takes_over {
            self.reservation = Reservation::Persistent(kind?, sender);
        }
        let removed =
            |path: &NexusPath| preempted.contains(path) && !(takes_over && *path == sender);
        self.registrations.retain(|registration| !removed(&registration.path));
        if self.registrations.is_empty() {
            self.reservation = Reservation::None;
        }
        self.next_generation();

        let mut effects = match self.kind() == old {
            true => ReservationEffects::default(),
            false => self.notify_registrants(sense::RESERVATIONS_RELEASED, sender),
        };
        let others = preempted.iter().filter(|&&path| path != sender);
        effects.attentions.extend(others.map(|&path| (path, sense::REGISTRATIONS_PREEMPTED)));
        Ok(ReservationEffects { preempted, ..effects })
    }

    /// REGISTER AND MOVE. The caller has checked that `sender` alone holds a reservation of type `kind`.
    pub fn move_to(
        &mut self,
        sender: NexusPath,
        new_holder: NexusPath,
        kind: ReservationType,
        key: u64,
        unregister: bool,
    ) -> ReservationResult {
        self.register(sender, &[new_holder], key)?;
        self.reservation = Reservation::Persistent(kind, new_holder);
        self.registrations.retain(|registration| !(unregister && registration.path == sender));
        self.rebuild_registered_bitmap();
        Ok(ReservationEffects::default())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn path(nexus: Nexus) -> NexusPath {
        NexusPath { initiator: nexus.initiator_address(), port: nexus.port() }
    }

    const TYPES: [u8; 6] = [1, 3, 5, 6, 7, 8];

    const HOSTS: [Nexus; 3] = [
        Nexus::new(0, Port::A).unwrap(),
        Nexus::new(1, Port::A).unwrap(),
        Nexus::new(2, Port::A).unwrap(),
    ];

    /// The first two initiators have keys 1 and 2, and the first holds a reservation.
    fn held(kind: u8) -> Reservations {
        let mut reservations = Reservations::load(&TYPES, None).unwrap();
        for (key, path) in (1..).zip(HOSTS[..2].iter().copied().map(self::path)) {
            assert!(reservations.register(path, &[path], key).is_ok());
        }
        assert!(reservations.reserve(path(HOSTS[0]), ReservationType(kind)).is_ok());
        reservations
    }

    /// SBC-2 table 3
    #[test]
    fn each_type_gives_the_right_access_to_holders_registrants_and_others() {
        for (kind, may_read, may_write) in
            [(1, 3, 1), (3, 1, 1), (5, 3, 2), (6, 2, 2), (7, 3, 2), (8, 2, 2)]
        {
            let admitted = |access| {
                HOSTS.iter().take_while(|&&host| !held(kind).conflicts(host, access)).count()
            };
            assert_eq!(
                [ReservationAccess::Read, ReservationAccess::Write].map(admitted),
                [may_read, may_write],
                "type {kind}"
            );
        }
    }

    #[test]
    fn preempting_the_holder_takes_its_reservation_and_raises_a_unit_attention() {
        let (mut reservations, [old, new, _]) = (held(5), HOSTS.map(path));
        let Ok(effects) = reservations.preempt(new, 1, Ok(ReservationType(5))) else { panic!() };
        assert_eq!(effects.attentions, [(old, sense::REGISTRATIONS_PREEMPTED)]);
        assert!(
            reservations.holds(new) && reservations.conflicts(HOSTS[0], ReservationAccess::Write)
        );
    }

    #[test]
    fn reservations_survive_a_power_cycle_only_with_aptpl() {
        for aptpl in [true, false] {
            let mut reservations = held(5);
            reservations.set_persistent(aptpl);
            let loaded = Reservations::load(&TYPES, reservations.save()).unwrap();
            reservations.reset(Reset::PowerOn, Quirks::empty());
            for reservations in [reservations, loaded] {
                assert_eq!(
                    (reservations.holds(path(HOSTS[0])), reservations.generation()),
                    (aptpl, 0)
                );
            }
        }
    }
}
