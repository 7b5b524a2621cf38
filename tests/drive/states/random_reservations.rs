//! Runs random reservation commands, resets and power cycles, and compares the drive with the reference model.

use std::collections::BTreeSet;

use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::{Config, RngSeed, TestRunner};
use sassd::{Function, Link, Outcome, Personality, Port, Response, Status, Supply};

use super::helpers::*;
use super::model::{Expected, Model, PATHS, Request};
use crate::fixture::{DriveFixture, Expect, Initiator};

const PORTS: [Port; 2] = [Port::A, Port::B];

#[derive(Clone, Debug)]
enum Step {
    /// PERSISTENT RESERVE OUT. With `true`, the sender uses its registered key instead of the key in the request.
    ReserveOut(Request, bool),
    Reserve,
    Release,
    NexusReset,
    UnitReset,
    HardReset,
    PowerLossExpected,
    PowerCycle,
    Restart,
}

/// Generates a random step. `types` are the reservation types that it may use.
fn step_strategy(types: &'static [u8]) -> impl Strategy<Value = Step> {
    let actions = select(&[0, 0, 0, 0, 1, 1, 1, 1, 2, 2, 3, 4, 4, 5, 5, 6, 6, 6, 7, 7][..]);
    let rarely = || proptest::bool::weighted(0.2);
    let flags = (rarely(), rarely(), rarely(), any::<bool>());
    let fields = (actions, select(types), 0..4u64, 0..4u64, 0..PATHS, flags);
    let request = fields.prop_map(|(action, kind, key, action_key, other, flags)| {
        let (all_ports, aptpl, spec_i_pt, unregisters) = flags;
        let spec_i_pt = spec_i_pt && action == REGISTER;
        Request { action, kind, key, action_key, all_ports, aptpl, other, spec_i_pt, unregisters }
    });
    let out = (request, proptest::bool::weighted(0.9))
        .prop_map(|(request, uses_own_key)| Step::ReserveOut(request, uses_own_key));
    let resets = [Step::NexusReset, Step::UnitReset, Step::HardReset, Step::PowerLossExpected];
    prop_oneof![
        60 => out,
        3 => Just(Step::Reserve),
        4 => Just(Step::Release),
        8 => select(resets.to_vec()),
        2 => Just(Step::PowerCycle),
        1 => Just(Step::Restart),
    ]
}

fn initiator_on_path(fixture: &DriveFixture, number: usize) -> Initiator<'_> {
    fixture.initiator_with_attentions((number / 2).try_into().unwrap(), PORTS[number % 2])
}

fn classify(response: Response) -> Expected {
    match (response.outcome, response.sense_code()) {
        (Outcome::Status(Status::Good), _) => Expected::Good,
        (Outcome::Status(CONFLICT), _) => Expected::Conflict,
        (_, Some((0x5, asc, ascq))) => Expected::Illegal(asc, ascq),
        other => panic!("the model has no such answer as {other:02x?}"),
    }
}

fn send(fixture: &DriveFixture, initiator: Initiator, request: Request) -> Response {
    let Request { action, kind, key, action_key, .. } = request;
    let (aptpl, other) = (u8::from(request.aptpl), initiator_on_path(fixture, request.other));
    let flags = aptpl | if request.all_ports { ALL_TG_PT } else { 0 };
    if action == 7 {
        initiator.move_reservation(
            key,
            other,
            action_key,
            u8::from(request.unregisters) << 1 | aptpl,
        )
    } else if request.spec_i_pt {
        initiator.register_others(key, action_key, flags, &[other.nexus.initiator_address()])
    } else {
        initiator.prout(action, kind, key, action_key, flags)
    }
}

fn take_step(fixture: DriveFixture, model: &mut Model, from: usize, step: Step) -> DriveFixture {
    let initiator = initiator_on_path(&fixture, from);
    match step {
        Step::ReserveOut(mut request, uses_own_key) => {
            request.key = if uses_own_key { model.keys[from] } else { request.key };
            assert_eq!(
                classify(send(&fixture, initiator, request)),
                model.reserve_out(from, request)
            );
        }
        Step::Reserve => {
            assert_eq!(
                classify(initiator.command(&RESERVE_6)),
                model.reserve_or_release(from, true)
            );
        }
        Step::Release => {
            assert_eq!(
                classify(initiator.command(&RELEASE_6)),
                model.reserve_or_release(from, false)
            );
        }
        Step::NexusReset => {
            initiator.expect_tmf_complete(Function::NexusReset);
            model.lose_nexus(from);
        }
        Step::UnitReset => {
            initiator.expect_tmf_complete(Function::LogicalUnitReset);
            model.reset(None);
        }
        Step::HardReset => {
            fixture.drive.link(PORTS[from % 2], None, Link::Reset).unwrap();
            model.reset(Some(from % 2));
        }
        Step::PowerLossExpected => {
            fixture.drive.power(Supply::LossExpected).unwrap();
            model.on_power_loss_expected();
        }
        Step::PowerCycle => {
            fixture.drive.power(Supply::Cycle).unwrap();
            model.cycle_power();
        }
        Step::Restart => {
            model.cycle_power();
            return fixture.restart();
        }
    }
    fixture
}

/// Asserts that the drive and the model agree on unit attentions, access, registrations and the reservation.
fn assert_matches_model(fixture: &DriveFixture, model: &mut Model) {
    let mut registrations = BTreeSet::new();
    for number in 0..PATHS {
        let initiator = initiator_on_path(fixture, number);
        let attentions = BTreeSet::from_iter(initiator.take_attentions());
        assert_eq!(attentions, std::mem::take(&mut model.attentions[number]), "path {number}");
        let access = [read(0), write(0, 1)]
            .map(|command| classify(initiator.execute(command)) == Expected::Good);
        assert_eq!(access, [model.may_read(number), model.may_write(number)], "path {number}");
        if model.keys[number] != 0 {
            let (address, port) =
                (initiator.nexus.initiator_address(), initiator.nexus.port() as u8 + 1);
            registrations.insert((address, port, model.keys[number], model.holds(number)));
        }
    }
    if model.reserved_by.is_none() {
        let initiator = initiator_on_path(fixture, 0);
        let status = initiator.prin(3).expect_good();
        let described = |descriptor: &[u8]| {
            (
                be_uint(&descriptor[28..36]),
                descriptor[19],
                be_uint(&descriptor[..8]),
                descriptor[12] & 1 != 0,
            )
        };
        assert_eq!(BTreeSet::from_iter(status[8..].chunks(48).map(described)), registrations);
        assert_eq!(initiator.keys().len(), registrations.len());
        assert_eq!(
            (initiator.reservation(), initiator.generation()),
            (model.reported(), model.generation)
        );
        assert_eq!(initiator.prin(2).expect_good()[3] & 1 != 0, model.aptpl);
    }
}

fn check_against_model(personality: Personality, types: &'static [u8]) {
    let config = Config {
        cases: 40,
        rng_seed: RngSeed::Fixed(400),
        failure_persistence: None,
        ..Config::default()
    };
    let steps = proptest::collection::vec((0..PATHS, step_strategy(types)), 1..200);
    let result = TestRunner::new(config).run(&steps, |steps| {
        let mut fixture = DriveFixture::with_options(|create, _| {
            (create.personality, create.capacity) = (personality, Some(1 << 20));
        });
        let mut model = Model::new(personality == Personality::Standard);
        model.cycle_power();
        assert_matches_model(&fixture, &mut model);
        for (from, step) in steps {
            fixture = take_step(fixture, &mut model, from, step);
            assert_matches_model(&fixture, &mut model);
        }
        Ok(())
    });
    result.unwrap();
}

#[test]
fn the_ssd400s_follows_the_model() {
    check_against_model(Personality::Ssd400s, &[1, 3, 5, 6]);
}

#[test]
fn the_standard_personality_follows_the_model() {
    check_against_model(Personality::Standard, &[1, 3, 5, 6, 7, 8]);
}
