//! Fault rules that make the drive misbehave.

use sassd::{Effect, Fault, Function, FunctionKind, FunctionResponse, Outcome};

use super::bench::*;
use crate::rig::{Expect, Rig};

#[test]
fn a_fault_rejects_delays_or_hangs_a_function_and_no_command() {
    let rig = Rig::new();
    let [a, b, _] = three_hosts(&rig);
    let stage = |effect| {
        let mut fault = Fault::new(effect);
        (fault.function, fault.host, fault.count) =
            (Some(FunctionKind::AbortTask), Some(0), Some(1));
        rig.drive.add_fault(fault).unwrap()
    };
    let held = a.hold(read(0).tag(1));
    stage(Effect::Reject);
    a.at_once(read(1)).good();
    b.complete(Function::AbortTask(1));
    assert_eq!(
        (a.function(Function::AbortTask(1)), held.is_done()),
        (FunctionResponse::Rejected, false)
    );

    stage(Effect::Delay { microseconds: 3_000_000 });
    let before = rig.drive.clock();
    a.complete(Function::AbortTask(1));
    assert_eq!((rig.drive.clock() - before, held.outcome()), (3 * SECOND, Outcome::Aborted));

    for goes_on in [true, false] {
        let (held, rule) = (a.hold(read(0).tag(1)), stage(Effect::Hang));
        std::thread::scope(|scope| {
            let abort = scope.spawn(|| a.function(Function::AbortTask(1)));
            while rig.drive.faults().iter().any(|one| one.id == rule && one.hits == 0) {}
            assert!(!held.is_done());
            match goes_on {
                true => rig.drive.remove_fault(rule).unwrap(),
                false => rig.drive.power(sassd::Supply::Off).unwrap(),
            }
            assert_eq!(
                abort.join().unwrap(),
                if goes_on { FunctionResponse::Complete } else { FunctionResponse::Unreachable }
            );
        });
        assert!(held.is_done());
    }
    assert!(rig.drive.add_fault(Fault::new(Effect::Reject)).is_err());
}
