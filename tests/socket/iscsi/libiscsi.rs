//! Runs libiscsi's conformance suite and tools against the iSCSI target.

use crate::support::libiscsi_results::SuiteResults;
use crate::support::server::TestDir;

/// Runs `iscsi-test-cu` on a new `standard` drive, through the first `ports` of its ports.
fn run_suite(arguments: &str, ports: usize) -> SuiteResults {
    let dir = TestDir::new();
    dir.run_ok("create disk.sassd --personality standard");
    let server = dir.serve("disk.sassd --iscsi 127.0.0.1:0");
    let urls = (0..ports)
        .map(|port| format!("iscsi://{}/{}/0", server.portal(port), server.target_name()));
    let output = dir
        .program("iscsi-test-cu")
        .arg("-d")
        .args(arguments.split(' '))
        .args(urls)
        .output()
        .unwrap();
    let mut results = SuiteResults::default();
    results.add(&String::from_utf8_lossy(&output.stdout));
    server.stop().run_ok("check disk.sassd");
    results
}

#[test]
fn the_scsi_and_iscsi_families_pass() {
    let results = run_suite("-t SCSI,iSCSI", 1);
    results.assert_results("", |_| false);
    assert!(results.passed.len() >= 198);
}

#[test]
fn the_multipath_tests_pass_over_both_portals() {
    let results = run_suite("-t SCSI.MultipathIO", 2);
    results.assert_results("", |_| false);
    assert_eq!(results.passed.len(), 4);
}

#[test]
fn the_sanitize_tests_pass() {
    let results = run_suite("-S -t SCSI.Sanitize", 1);
    let documented = include_str!("../../../docs/conformance.md");
    results.assert_results("", |name| documented.contains(&format!("`{name}`")));
    assert!(results.passed.len() >= 7);
}

#[test]
fn iscsi_ls_lists_the_sizes_every_time() {
    for personality in ["ssd400s", "standard"] {
        let dir = TestDir::with_drive(&format!("--personality {personality}"));
        let server = dir.serve("disk.sassd --iscsi 127.0.0.1:0 --enclosure");
        for event in ["status", "status", "power cycle", "attention 2a/01"] {
            server.ctl(event);
            let url = format!("iscsi://{}", server.portal(0));
            let output = dir.program("iscsi-ls").args(["-s", &url]).output().unwrap();
            let listing = String::from_utf8(output.stdout).unwrap();
            assert!(output.status.success() && listing.contains("(Size:63M)"), "{listing}");
        }
    }
}
