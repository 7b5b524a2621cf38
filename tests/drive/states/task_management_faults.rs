//! Fault rules that match task management functions.

use sassd::{Effect, Fault, Function, FunctionKind, FunctionResponse, Outcome};

use super::helpers::*;
use crate::fixture::{DriveFixture, Expect};

#[test]
fn a_fault_rule_rejects_delays_or_hangs_a_function_and_leaves_commands_alone() {
    let fixture = DriveFixture::new();
    let [a, b, _] = three_initiators(&fixture);
    let inject = |effect| {
        let mut fault = Fault::new(effect);
        (fault.function, fault.host, fault.count) =
            (Some(FunctionKind::AbortTask), Some(0), Some(1));
        fixture.drive.add_fault(fault).unwrap()
    };
    let held = a.submit_held(read(0).tag(1));
    inject(Effect::Reject);
    a.execute_immediate(read(1)).expect_good();
    b.expect_tmf_complete(Function::AbortTask(1));
    assert_eq!(
        (a.send_tmf(Function::AbortTask(1)), held.is_done()),
        (FunctionResponse::Rejected, false)
    );

    inject(Effect::Delay { microseconds: 3_000_000 });
    let before = fixture.drive.clock();
    a.expect_tmf_complete(Function::AbortTask(1));
    assert_eq!((fixture.drive.clock() - before, held.outcome()), (3 * SECOND, Outcome::Aborted));

    for removes_rule in [true, false] {
        let (held, rule) = (a.submit_held(read(0).tag(1)), inject(Effect::Hang));
        std::thread::scope(|scope| {
            let abort = scope.spawn(|| a.send_tmf(Function::AbortTask(1)));
            while fixture.drive.faults().iter().any(|fault| fault.id == rule && fault.hits == 0) {}
            assert!(!held.is_done());
            match removes_rule {
                true => fixture.drive.remove_fault(rule).unwrap(),
                false => fixture.drive.power(sassd::Supply::Off).unwrap(),
            }
            assert_eq!(
                abort.join().unwrap(),
                if removes_rule {
                    FunctionResponse::Complete
                } else {
                    FunctionResponse::Unreachable
                }
            );
        });
        assert!(held.is_done());
    }
    assert!(fixture.drive.add_fault(Fault::new(Effect::Reject)).is_err());
}
