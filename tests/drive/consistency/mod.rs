//! A property test: with any profile, the drive supports exactly what it reports. The expected values come
//! only from the drive's own responses, interpreted as SPC-4 and SBC-4 define them.

mod generator;
mod probe;

use sassd::Port;

use crate::fixture::{DriveFixture, Expect};
use crate::states::helpers::MINUTE;
use probe::Probe;

#[test]
fn reported_features_and_limits_are_true_before_and_after_a_format() {
    for seed in 0..200 {
        let mut random = fastrand::Rng::with_seed(seed);
        let profile = generator::profile(&mut random);
        println!("seed {seed}:\n{profile}");
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, &profile).unwrap();
        let fixture = DriveFixture::in_memory(|create, open| {
            (create.profile, create.no_sync, open.no_sync) = (Some(file.path().into()), true, true);
        });
        let initiator = fixture.initiator(0, Port::A);
        Probe::new(initiator).check_all_claims();

        let [high, low] = random.choice([512u16, 520, 4096]).unwrap().to_be_bytes();
        initiator
            .send(&[0x15, 0x10, 0, 0, 12, 0], &[0, 0, 0, 8, 0, 0, 0, 0, 0, 0, high, low])
            .expect_good();
        Probe::new(initiator).format_with_random_protection(&mut random);
        fixture.advance(MINUTE);
        let probe = Probe::new(fixture.initiator(0, Port::A));
        assert_eq!(probe.block_length, usize::from(u16::from_be_bytes([high, low])));
        probe.check_all_claims();
    }
}
