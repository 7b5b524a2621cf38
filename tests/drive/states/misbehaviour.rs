//! Fault rules that make a drive answer wrongly.

use sassd::{Effect, Fault, Port};

use crate::cdb::hex;
use crate::rig::{Expect, Rig};

fn stage(rig: &Rig, cdb: &str, mut fault: Fault) {
    fault.cdb = Some(cdb.parse().unwrap());
    rig.drive.add_fault(fault).unwrap();
}

#[test]
fn a_rule_matches_the_bits_of_its_mask_and_no_others() {
    let rig = Rig::standard();
    let host = rig.host(0, Port::A);
    stage(&rig, "4d000d/ff003f", Fault::new(Effect::Sense { key: 5, asc: 0x24, ascq: 0 }));
    for flags in ["00 4d", "01 0d", "00 cd"] {
        host.receive(&hex(&format!("4d {flags} 00 000000 0100 00")), 256).check(5, 0x24, 0);
    }
    assert!(host.log_page(0x00).contains(&0x0d));
    host.log_page(0x0e);
    for bad in ["", "4", "4d/ffff", "4d00/", "zz", &"00".repeat(33)] {
        assert!(bad.parse::<sassd::CdbPattern>().is_err(), "{bad}");
    }
}
