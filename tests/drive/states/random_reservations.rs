//! Random reservation commands, resets and power cycles, held against the model.

use std::collections::BTreeSet;

use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::{Config, RngSeed, TestRunner};
use sassd::{Function, Link, Outcome, Personality, Port, Response, Status, Supply};

use super::bench::*;
use super::model::{Answer, Model, PATHS, Request};
use crate::rig::{Expect, Host, Rig};

const PORTS: [Port; 2] = [Port::A, Port::B];

#[derive(Clone, Debug)]
enum Step {
    /// With `true`, the sender gives its own key in place of the request's.
    Out(Request, bool),
    Reserve,
    Release,
    NexusReset,
    UnitReset,
    HardReset,
    PowerLossExpected,
    PowerCycle,
    Restart,
}

fn step(types: &'static [u8]) -> impl Strategy<Value = Step> {
    let actions = select(&[0, 0, 0, 0, 1, 1, 1, 1, 2, 2, 3, 4, 4, 5, 5, 6, 6, 6, 7, 7][..]);
    let rarely = || proptest::bool::weighted(0.2);
    let flags = (rarely(), rarely(), rarely(), any::<bool>());
    let fields = (actions, select(types), 0..4u64, 0..4u64, 0..PATHS, flags);
    let request = fields.prop_map(|(action, kind, key, action_key, other, flags)| {
        let (all_ports, aptpl, specifies, unregisters) = flags;
        let specifies = specifies && action == REGISTER;
        Request { action, kind, key, action_key, all_ports, aptpl, other, specifies, unregisters }
    });
    let out = (request, proptest::bool::weighted(0.9)).prop_map(|(one, own)| Step::Out(one, own));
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

fn path(rig: &Rig, number: usize) -> Host<'_> {
    rig.path((number / 2).try_into().unwrap(), PORTS[number % 2])
}

fn answer(response: Response) -> Answer {
    match (response.outcome, response.sense_code()) {
        (Outcome::Status(Status::Good), _) => Answer::Good,
        (Outcome::Status(CONFLICT), _) => Answer::Conflict,
        (_, Some((0x5, asc, ascq))) => Answer::Illegal(asc, ascq),
        other => panic!("the model has no such answer as {other:02x?}"),
    }
}

fn send(rig: &Rig, host: Host, request: Request) -> Response {
    let Request { action, kind, key, action_key, .. } = request;
    let (aptpl, other) = (u8::from(request.aptpl), path(rig, request.other));
    let flags = aptpl | if request.all_ports { ALL_TG_PT } else { 0 };
    if action == 7 {
        host.move_reservation(key, other, action_key, u8::from(request.unregisters) << 1 | aptpl)
    } else if request.specifies {
        host.register_others(key, action_key, flags, &[other.nexus.initiator_address()])
    } else {
        host.prout(action, kind, key, action_key, flags)
    }
}

fn take_step(rig: Rig, model: &mut Model, from: usize, step: Step) -> Rig {
    let host = path(&rig, from);
    match step {
        Step::Out(mut request, own) => {
            request.key = if own { model.keys[from] } else { request.key };
            assert_eq!(answer(send(&rig, host, request)), model.reserve_out(from, request));
        }
        Step::Reserve => {
            assert_eq!(answer(host.command(&RESERVE_6)), model.reserve_or_release(from, true));
        }
        Step::Release => {
            assert_eq!(answer(host.command(&RELEASE_6)), model.reserve_or_release(from, false));
        }
        Step::NexusReset => {
            host.complete(Function::NexusReset);
            model.lose_nexus(from);
        }
        Step::UnitReset => {
            host.complete(Function::LogicalUnitReset);
            model.reset(None);
        }
        Step::HardReset => {
            rig.drive.link(PORTS[from % 2], None, Link::Reset).unwrap();
            model.reset(Some(from % 2));
        }
        Step::PowerLossExpected => {
            rig.drive.power(Supply::LossExpected).unwrap();
            model.expect_power_loss();
        }
        Step::PowerCycle => {
            rig.drive.power(Supply::Cycle).unwrap();
            model.cycle_power();
        }
        Step::Restart => {
            model.cycle_power();
            return rig.restart();
        }
    }
    rig
}

fn compare(rig: &Rig, model: &mut Model) {
    let mut registrations = BTreeSet::new();
    for number in 0..PATHS {
        let host = path(rig, number);
        let heard = BTreeSet::from_iter(host.attentions());
        assert_eq!(heard, std::mem::take(&mut model.attentions[number]), "path {number}");
        let access = [read(0), write(0, 1)].map(|one| answer(host.execute(one)) == Answer::Good);
        assert_eq!(access, [model.may_read(number), model.may_write(number)], "path {number}");
        if model.keys[number] != 0 {
            let (address, port) = (host.nexus.initiator_address(), host.nexus.port() as u8 + 1);
            registrations.insert((address, port, model.keys[number], model.holds(number)));
        }
    }
    if model.reserved_by.is_none() {
        let host = path(rig, 0);
        let status = host.prin(3).good();
        let described =
            |one: &[u8]| (number(&one[28..36]), one[19], number(&one[..8]), one[12] & 1 != 0);
        assert_eq!(BTreeSet::from_iter(status[8..].chunks(48).map(described)), registrations);
        assert_eq!(host.keys().len(), registrations.len());
        assert_eq!((host.reservation(), host.generation()), (model.reported(), model.generation));
        assert_eq!(host.prin(2).good()[3] & 1 != 0, model.aptpl);
    }
}

fn follows_the_model(personality: Personality, types: &'static [u8]) {
    let config = Config {
        cases: 40,
        rng_seed: RngSeed::Fixed(400),
        failure_persistence: None,
        ..Config::default()
    };
    let steps = proptest::collection::vec((0..PATHS, step(types)), 1..200);
    let result = TestRunner::new(config).run(&steps, |steps| {
        let mut rig = Rig::with(|create, _| {
            (create.personality, create.capacity) = (personality, Some(1 << 20));
        });
        let mut model = Model::new(personality == Personality::Standard);
        model.cycle_power();
        compare(&rig, &mut model);
        for (from, step) in steps {
            rig = take_step(rig, &mut model, from, step);
            compare(&rig, &mut model);
        }
        Ok(())
    });
    result.unwrap();
}

#[test]
fn the_ssd400s_follows_the_model() {
    follows_the_model(Personality::Ssd400s, &[1, 3, 5, 6]);
}

#[test]
fn the_standard_personality_follows_the_model() {
    follows_the_model(Personality::Standard, &[1, 3, 5, 6, 7, 8]);
}
