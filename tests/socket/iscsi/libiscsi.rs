//! libiscsi's conformance suite, through the portal.

use crate::support::server::Lab;
use crate::support::verdicts::Verdicts;

fn run(arguments: &str, ports: usize) -> Verdicts {
    let lab = Lab::new();
    lab.ok("create disk.sassd --personality standard");
    let server = lab.serve("disk.sassd --iscsi 127.0.0.1:0");
    let urls = (0..ports)
        .map(|port| format!("iscsi://{}/{}/0", server.portal(port), server.target_name()));
    let output = lab
        .program("iscsi-test-cu")
        .arg("-d")
        .args(arguments.split(' '))
        .args(urls)
        .output()
        .unwrap();
    let mut verdicts = Verdicts::default();
    verdicts.add(&String::from_utf8_lossy(&output.stdout));
    server.stop().ok("check disk.sassd");
    verdicts
}

#[test]
fn the_scsi_and_iscsi_families_pass() {
    let verdicts = run("-t SCSI,iSCSI", 1);
    verdicts.check("", |_| false);
    assert!(verdicts.passed.len() >= 198);
}

#[test]
fn the_multipath_tests_pass_over_both_portals() {
    let verdicts = run("-t SCSI.MultipathIO", 2);
    verdicts.check("", |_| false);
    assert_eq!(verdicts.passed.len(), 4);
}

#[test]
fn the_sanitize_tests_pass() {
    let verdicts = run("-S -t SCSI.Sanitize", 1);
    let documented = include_str!("../../../docs/conformance.md");
    verdicts.check("", |name| documented.contains(&format!("`{name}`")));
    assert!(verdicts.passed.len() >= 7);
}

#[test]
fn iscsi_ls_lists_the_sizes_every_time() {
    for personality in ["ssd400s", "standard"] {
        let lab = Lab::with_drive(&format!("--personality {personality}"));
        let server = lab.serve("disk.sassd --iscsi 127.0.0.1:0 --enclosure");
        for event in ["status", "status", "power cycle", "attention 2a/01"] {
            server.ctl(event);
            let url = format!("iscsi://{}", server.portal(0));
            let output = lab.program("iscsi-ls").args(["-s", &url]).output().unwrap();
            let listing = String::from_utf8(output.stdout).unwrap();
            assert!(output.status.success() && listing.contains("(Size:63M)"), "{listing}");
        }
    }
}
