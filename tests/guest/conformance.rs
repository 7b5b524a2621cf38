//! libiscsi's conformance suite, through virtio-scsi.

use crate::support::libiscsi_results::SuiteResults;
use crate::support::server::TestDir;
use crate::vm::{Paths, Vm};

fn run_suite(vm: &mut Vm, arguments: &str) -> String {
    vm.try_run(&format!("iscsi-test-cu -d {arguments}")).1
}

/// The sg device of a target on a port.
fn sg_device(vm: &mut Vm, port: u8, target: u8) -> String {
    let name =
        vm.run(&format!("ls /sys/class/scsi_device/{port}:0:{target}:0/device/scsi_generic"));
    format!("/dev/{}", name.trim())
}

#[test]
fn both_personalities_still_pass_their_listed_conformance_tests() {
    let dir = TestDir::new();
    dir.run_ok("create standard.sassd --personality standard");
    dir.run_ok("create ssd400s.sassd");
    let server = dir.serve("standard.sassd ssd400s.sassd");
    let mut vm = Vm::attach(&server, 0, Paths::Plain);
    let [a, b, ssd400s] =
        [(0, 0), (1, 0), (0, 1)].map(|(port, target)| sg_device(&mut vm, port, target));

    let mut ssd400s_results = SuiteResults::default();
    ssd400s_results.add(&run_suite(&mut vm, &format!("-t SCSI {ssd400s}")));

    let mut standard_results = SuiteResults::default();
    // This suite goes first, because it compares one block more than it has cleared.
    standard_results.add(&run_suite(&mut vm, &format!("-t SCSI.MultipathIO {a} {b}")));
    let with_two_ports = standard_results.passed.len();
    standard_results.add(&run_suite(&mut vm, &format!("-t SCSI {a}")));
    assert!(standard_results.passed.len() - with_two_ports >= 135);
    // OverwriteReserved, which this leaves out, crashes the tool on any transport but iSCSI.
    for test in "BlockErase BlockEraseReserved CryptoErase CryptoEraseReserved ExitFailureMode \
        InvalidServiceAction Overwrite Readonly Reservations Reset"
        .split(' ')
    {
        standard_results.add(&run_suite(&mut vm, &format!("-S -t SCSI.Sanitize.{test} {a}")));
    }

    let takes_condition_met_for_an_error =
        ["Prefetch10.Simple", "Prefetch10.Flags", "Prefetch16.Simple", "Prefetch16.Flags"];
    standard_results.assert_results(include_str!("passed-standard.txt"), |name| {
        takes_condition_met_for_an_error.contains(&name)
    });
    let documented = include_str!("../../docs/conformance.md");
    ssd400s_results.assert_results(include_str!("passed-ssd400s.txt"), |name| {
        documented.contains(&format!("`{name}`"))
    });
}
