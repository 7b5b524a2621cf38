//! Measures alternatives in interleaved rounds, and prints the statistics as Markdown tables.

use std::fmt;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

const ROUNDS: usize = 15;
/// How long one alternative is measured in one round.
pub const SAMPLE_TIME: Duration = Duration::from_millis(100);
/// A round is repeated if a hypervisor's steal time exceeds this share of the CPU time.
const MAX_STOLEN: f64 = 0.05;
const MAX_ATTEMPTS: u32 = 3;

/// The rounds since the last report.
static TOTAL_ROUNDS: AtomicU32 = AtomicU32::new(0);
/// How many of those rounds had too much steal time in every attempt.
static DISTURBED_ROUNDS: AtomicU32 = AtomicU32::new(0);

/// Commands per second in each round.
pub struct Rates([f64; ROUNDS]);

impl Rates {
    fn quartiles(&self) -> [f64; 3] {
        let mut sorted = self.0;
        sorted.sort_by(f64::total_cmp);
        [1, 2, 3].map(|quarter| sorted[ROUNDS * quarter / 4])
    }

    pub fn median(&self) -> f64 {
        self.quartiles()[1]
    }

    /// Returns the median of the per-round ratios of `self` to `other`.
    pub fn ratio_to(&self, other: &Self) -> f64 {
        Self(std::array::from_fn(|round| self.0[round] / other.0[round])).median()
    }
}

/// The median and the quartiles, in thousands.
impl fmt::Display for Rates {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let [low, median, high] = self.quartiles().map(|rate| rate / 1e3);
        let digits = usize::from(median < 10.0);
        write!(formatter, "{median:.digits$} ({low:.digits$}–{high:.digits$})")
    }
}

/// Returns the total ticks and the stolen ticks of all CPUs since boot (proc_stat(5)).
fn cpu_ticks() -> [f64; 2] {
    let all = std::fs::read_to_string("/proc/stat").unwrap();
    let kinds: Vec<f64> =
        all.split_whitespace().skip(1).take(8).map(|field| field.parse().unwrap()).collect();
    [kinds.iter().sum(), kinds[7]]
}

/// Runs `round`, and repeats it while the steal time is too high, up to `MAX_ATTEMPTS` times in all.
fn retry_if_disturbed<T>(mut round: impl FnMut() -> T) -> T {
    TOTAL_ROUNDS.fetch_add(1, Relaxed);
    let mut attempts = 0;
    loop {
        attempts += 1;
        let (before, result, after) = (cpu_ticks(), round(), cpu_ticks());
        let is_disturbed = after[1] - before[1] > MAX_STOLEN * (after[0] - before[0]);
        if !is_disturbed || attempts == MAX_ATTEMPTS {
            DISTURBED_ROUNDS.fetch_add(is_disturbed.into(), Relaxed);
            return result;
        }
    }
}

/// Prints how many rounds had too much steal time, if any had, and resets the counts.
pub fn report_disturbances() {
    let [disturbed, played] =
        [&DISTURBED_ROUNDS, &TOTAL_ROUNDS].map(|count| count.swap(0, Relaxed));
    if disturbed > 0 {
        println!("\nThe hypervisor disturbed {disturbed} of these {played} rounds at every try.");
    }
}

/// Calls `measure` with each index below `N` in every round. A change in the machine's speed then affects all
/// the alternatives equally.
pub fn measure_interleaved<const N: usize>(mut measure: impl FnMut(usize) -> f64) -> [Rates; N] {
    let rounds: [[f64; N]; ROUNDS] =
        std::array::from_fn(|_| retry_if_disturbed(|| std::array::from_fn(&mut measure)));
    std::array::from_fn(|index| Rates(rounds.map(|round| round[index])))
}

/// Prints a heading and the header of a table.
pub fn print_heading(title: &str, columns: &[&str]) {
    println!("\n## {title}\n\n| {} |\n|{}", columns.join(" | "), " --- |".repeat(columns.len()));
}

pub fn met_or_missed(met: bool) -> &'static str {
    if met { "met" } else { "**missed**" }
}
