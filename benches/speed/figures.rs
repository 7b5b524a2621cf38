//! Taking turns, and what comes of it.

use std::fmt;
use std::time::Duration;

const ROUNDS: usize = 9;
pub const TURN: Duration = Duration::from_millis(300);

/// Commands a second in each round, slowest first.
pub struct Rates([f64; ROUNDS]);

impl Rates {
    pub fn median(&self) -> f64 {
        self.0[ROUNDS / 2]
    }

    pub fn over(&self, other: &Self) -> f64 {
        self.median() / other.median()
    }
}

/// The median and the quartiles, in thousands.
impl fmt::Display for Rates {
    fn fmt(&self, to: &mut fmt::Formatter) -> fmt::Result {
        let [low, median, high] = [1, 2, 3].map(|quarter| self.0[ROUNDS * quarter / 4] / 1e3);
        write!(to, "{median:.0} ({low:.0}–{high:.0})")
    }
}

/// Lets `measure` measure each of `N` things in turn, round after round, so that a change in the
/// machine's speed meets them all.
pub fn take_turns<const N: usize>(mut measure: impl FnMut(usize) -> f64) -> [Rates; N] {
    let rounds: [[f64; N]; ROUNDS] = std::array::from_fn(|_| std::array::from_fn(&mut measure));
    std::array::from_fn(|which| {
        let mut rates = rounds.map(|round| round[which]);
        rates.sort_by(f64::total_cmp);
        Rates(rates)
    })
}

pub fn heading(title: &str, columns: &[&str]) {
    println!("\n## {title}\n\n| {} |\n|{}", columns.join(" | "), " --- |".repeat(columns.len()));
}

pub fn verdict(met: bool) -> &'static str {
    if met { "met" } else { "**missed**" }
}
