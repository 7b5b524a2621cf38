//! The drive's timing, on the simulated clock.

use std::time::Duration;

use sassd::{Command, Port};

use crate::cdb::block10;
use crate::fixture::{BLOCKS, DriveFixture, Expect};
use crate::rated_speeds::{RatedSpeed, rated_speeds};

/// The number of commands that one measurement waits for.
const COMMANDS: u32 = 4000;

/// Returns the commands per second for the workload of `rated`, at its queue depth on each of `ports`. Random
/// LBAs are multiples of `step`.
fn measure_rate(rated: &RatedSpeed, ports: &[Port], step: u32) -> f64 {
    let fixture = DriveFixture::with_options(|_, open| open.drive_timing = true);
    fixture.advance(Duration::from_secs(10));
    let initiators: Vec<_> = ports.iter().map(|&port| fixture.initiator(0, port)).collect();
    let (len, mut random, mut sent) = (rated.kibibytes << 10, fastrand::Rng::with_seed(1), 0);
    let blocks = u16::try_from(len / 512).unwrap();
    let mut send = |slot: usize| {
        sent += u32::from(blocks);
        let lba =
            if rated.sequential { sent % BLOCKS } else { random.u32(..BLOCKS / step - 2) * step };
        let command = match random.u8(..100) < rated.write_percent {
            true => Command::new(&block10(0x2a, 0, lba, blocks)).data_out(vec![1; len]),
            false => Command::new(&block10(0x28, 0, lba, blocks)).data_in(len),
        };
        fixture.drive.submit(initiators[slot % initiators.len()].nexus, command)
    };
    let (start, mut done) = (fixture.drive.clock(), 0);
    let mut in_flight: Vec<_> =
        (0..usize::from(rated.depth) * ports.len()).map(&mut send).collect();
    // A hundredth of the time that a command should take.
    let tick = Duration::from_secs_f64(f64::from(rated.depth) / rated.rate / 100.0);
    while done < COMMANDS {
        fixture.advance(tick.max(Duration::from_micros(2)));
        for (slot, pending) in
            in_flight.iter_mut().enumerate().filter(|(_, pending)| pending.is_done())
        {
            std::mem::replace(pending, send(slot)).wait().expect_good();
            done += 1;
        }
    }
    f64::from(done) / (fixture.drive.clock() - start).as_secs_f64()
}

#[test]
fn all_twenty_rates_of_the_manual_are_met_within_10_percent() {
    assert_eq!(rated_speeds().len(), 20);
    let mut misses = Vec::new();
    for rated in rated_speeds() {
        // The manual's addresses are multiples of 4 KiB, but an initiator often uses multiples of its transfer
        // length.
        for step in if rated.kibibytes == 8 { vec![8, 16] } else { vec![8] } {
            let ratio = measure_rate(&rated, &[Port::A], step) / rated.rate;
            println!("{}: {ratio:.3}", rated.name());
            misses.extend((!(0.9..=1.1).contains(&ratio)).then(|| rated.name()));
        }
    }
    assert_eq!(misses, [""; 0]);
}

#[test]
fn a_second_port_speeds_up_sequential_writes_but_not_random_reads() {
    let gain =
        |rated| measure_rate(rated, &[Port::A, Port::B], 8) / measure_rate(rated, &[Port::A], 8);
    let all = rated_speeds();
    let (random_reads, sequential_writes) = (&all[2], &all[19]);
    assert!(gain(random_reads) < 1.05 && gain(sequential_writes) > 1.3);
}
