//! The enclosure's commands and pages. The layouts are those of SES-3, as sg_ses decodes them.

use std::sync::Arc;
use std::time::{Duration, Instant};

use sassd::{
    Command, CreateOptions, Drive, Enclosure, Fault, FaultEffect, Nexus, OpenOptions, Outcome,
    Part, PartChange, Response, Status, TraceEntry,
};
use tempfile::TempDir;

use crate::cdb::{be_uint, hex};
use crate::fixture::Expect;

// The byte offset of the first element of each type in the Enclosure Status page. An element has four bytes, and
// the elements of each type follow an overall element.
const SLOTS: usize = 12;
const SUPPLIES: usize = SLOTS + 4 * 13;
const FANS: usize = SUPPLIES + 4 * 3;
const SENSORS: usize = FANS + 4 * 5;

/// An enclosure with two drives.
struct Shelf {
    enclosure: Enclosure,
    drives: Vec<Arc<Drive>>,
    _directory: TempDir,
}

impl Shelf {
    fn new() -> Self {
        let (directory, mut options) = (TempDir::new().unwrap(), CreateOptions::default());
        options.capacity = Some(1 << 20);
        let open = |name| {
            Drive::create(directory.path().join(name), &options).unwrap();
            Arc::new(Drive::open(directory.path().join(name), &OpenOptions::default()).unwrap())
        };
        let drives: Vec<_> = ["0", "1"].map(open).into();
        let shelf =
            Self { enclosure: Enclosure::new(drives.clone()), drives, _directory: directory };
        shelf.receive("00").expect_sense(6, 0x29, 0x01);
        shelf
    }

    fn receive(&self, cdb: &str) -> Response {
        self.enclosure.execute(Nexus::default(), Command::new(&hex(cdb)).data_in(0xffff))
    }

    fn page(&self, code: u8) -> Vec<u8> {
        let page = self.receive(&format!("1c 01 {code:02x} ffff")).expect_good();
        assert_eq!((page[0], be_uint(&page[2..4])), (code, page.len() as u64 - 4));
        page
    }

    /// Returns the element at byte offset `at` of the Enclosure Status page.
    fn element(&self, at: usize) -> Vec<u8> {
        self.page(2)[at..at + 4].into()
    }

    /// Sends diagnostic page `code`. After its header, the page is all zeros except for `bytes` at offset `at`.
    fn send(&self, code: u8, at: usize, bytes: &str) -> Response {
        let (mut page, bytes) = (self.page(2), hex(bytes));
        (page[0], page[1]) = (code, 0);
        page[8..].fill(0);
        page[at..at + bytes.len()].copy_from_slice(&bytes);
        self.enclosure.execute(
            Nexus::default(),
            Command::new(&hex(&format!("1d 10 00 {:04x}", page.len()))).data_out(page),
        )
    }
}

#[test]
fn inquiry_reports_an_enclosure_and_its_pages_agree_on_the_elements() {
    let shelf = Shelf::new();
    let inquiry = shelf.receive("12 00 00 00ff").expect_good();
    assert_eq!((inquiry[0], inquiry[6] & 0x40), (0x0d, 0x40));
    shelf.page(0)[4..].iter().for_each(|&code| drop(shelf.page(code)));
    assert_eq!(shelf.page(1)[48..68], hex("170c0004 02020006 03040003 04020006 0e010009"));
    assert_eq!(shelf.page(2).len(), 8 + 4 * (5 + 12 + 2 + 4 + 2 + 1));
    assert_eq!(shelf.page(2)[SLOTS..SLOTS + 12], hex("01000000 01000000 05000000"));
    shelf.receive("1c 01 04 ffff").expect_sense(5, 0x24, 0);
    shelf.receive("28 00 00000000 00 0001").expect_sense(5, 0x20, 0);
    shelf.receive("00 01").expect_sense(5, 0x24, 0);
}

#[test]
fn a_slot_has_the_addresses_that_its_drive_reports() {
    let shelf = Shelf::new();
    let ports = shelf.drives[1]
        .execute(Nexus::default(), Command::new(&hex("12 01 88 00ff")).data_in(255))
        .expect_good();
    let slot = &shelf.page(0x0a)[8 + 64..][..64];
    assert_eq!(slot[..12], hex("16 3e 00 01 02 00 00 01 10 00 00 08"));
    assert_eq!((&slot[20..28], &slot[48..56]), (&ports[20..28], &ports[44..52]));
}

#[test]
fn only_selected_elements_change_and_the_overall_element_applies_to_the_others() {
    let shelf = Shelf::new();
    shelf.send(2, SLOTS, "00000200 80000220").expect_good();
    assert_eq!(shelf.page(2)[SLOTS..SLOTS + 8], hex("01000000 01000220"));
    shelf.send(2, SLOTS - 4, "80000200 80000000").expect_good();
    assert_eq!(shelf.page(2)[SLOTS..SLOTS + 12], hex("01000000 01000200 05000200"));
    shelf.send(2, 4, "00000001 80000000").expect_sense(5, 0x26, 0);
    shelf.send(2, 2, "0fff").expect_sense(5, 0x1a, 0);
    shelf.send(4, 8, "00").expect_sense(5, 0x35, 0x01);
    assert_eq!(shelf.element(SLOTS + 4), hex("01000200"));
}

#[test]
fn a_slot_that_is_switched_off_cuts_its_drives_power() {
    let shelf = Shelf::new();
    let test_unit_ready =
        |drive: usize| shelf.drives[drive].execute(Nexus::default(), Command::new(&[0]));
    test_unit_ready(1);
    shelf.send(2, SLOTS + 4, "80000010").expect_good();
    assert_eq!(
        (test_unit_ready(1).outcome, shelf.element(SLOTS + 4)),
        (Outcome::Unreachable, hex("07000010"))
    );
    assert_ne!(test_unit_ready(0).outcome, Outcome::Unreachable);
    shelf.enclosure.stage(Part::Slot, 1, PartChange::On).unwrap();
    test_unit_ready(1).expect_sense(6, 0x29, 0x01);
}

#[test]
fn the_status_page_shows_failed_parts_and_crossed_temperature_thresholds() {
    let shelf = Shelf::new();
    let inject = |part, index, change| shelf.enclosure.stage(part, index, change);
    inject(Part::Sensor, 0, PartChange::Degrees(55)).unwrap();
    assert_eq!((shelf.page(2)[1], shelf.element(SENSORS)), (0x04, hex("03004b04")));
    shelf.send(5, SENSORS, "4a461914").expect_good();
    assert_eq!((shelf.page(2)[1], shelf.element(SENSORS)), (0x02, hex("02004b0c")));
    inject(Part::Fan, 1, PartChange::Failed).unwrap();
    inject(Part::Supply, 0, PartChange::Failed).unwrap();
    assert_eq!(shelf.page(2)[FANS..FANS + 8], hex("010258a4 020000f0"));
    assert_eq!(shelf.element(SUPPLIES), hex("020000f1"));
    inject(Part::Supply, 0, PartChange::Missing).unwrap();
    assert_eq!(shelf.element(SUPPLIES)[0], 0x05);
    inject(Part::Supply, 0, PartChange::Ok).unwrap();
    assert_eq!(shelf.element(SUPPLIES), hex("110000a0"));
    for (part, index, change) in [
        (Part::Fan, 4, PartChange::Ok),
        (Part::Fan, 0, PartChange::Off),
        (Part::Sensor, 0, PartChange::Degrees(i16::MAX)),
    ] {
        assert!(inject(part, index, change).is_err());
    }
}

#[test]
fn a_fault_rule_applies_to_the_enclosure_until_it_is_removed() {
    let shelf = Shelf::new();
    let trace = shelf.enclosure.trace();
    let mut fault = Fault::new(FaultEffect::Busy);
    (fault.opcode, fault.status_qualifier) = (Some(0x1c), Some(0x000a));
    let id = shelf.enclosure.add_fault(fault.clone()).unwrap();
    let response = shelf.receive("1c 01 02 ffff");
    assert_eq!(
        (response.outcome, response.status_qualifier),
        (Outcome::Status(Status::Busy), 0x000a)
    );
    shelf.receive("00").expect_good();
    let rules = shelf.enclosure.faults();
    assert_eq!((rules.len(), rules[0].id, &rules[0].fault, rules[0].hits), (1, id, &fault, 1));
    assert!(shelf.drives[0].faults().is_empty());
    assert!(trace.take_entries().iter().any(
        |entry| matches!(entry, TraceEntry::Command { outcome, .. } if *outcome == response.outcome)
    ));

    shelf.enclosure.remove_fault(id).unwrap();
    assert!(shelf.enclosure.remove_fault(id).is_err());
    shelf.page(2);
    fault.host = Some(Nexus::HOSTS);
    assert!(shelf.enclosure.add_fault(fault).unwrap_err().to_string().contains("no initiator"));
}

#[test]
fn execute_waits_for_a_delay_and_for_the_removal_of_a_hang() {
    let shelf = Shelf::new();
    shelf.enclosure.add_fault(Fault::new(FaultEffect::Delay { microseconds: 20_000 })).unwrap();
    let start = Instant::now();
    shelf.receive("00").expect_good();
    assert!(start.elapsed() >= Duration::from_millis(20));
    shelf.enclosure.clear_faults();

    let id = shelf.enclosure.add_fault(Fault::new(FaultEffect::Hang)).unwrap();
    std::thread::scope(|scope| {
        let caller = scope.spawn(|| shelf.receive("00"));
        while shelf.enclosure.faults()[0].hits == 0 {
            std::thread::sleep(Duration::from_millis(1));
        }
        shelf.enclosure.set_part(Part::Fan, 0, PartChange::Failed).unwrap();
        assert!(!caller.is_finished());
        shelf.enclosure.remove_fault(id).unwrap();
        caller.join().unwrap().expect_good();
    });
}
