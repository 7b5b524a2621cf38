//! Taking turns, and what comes of it.

use std::fmt;
use std::time::Duration;

const ROUNDS: usize = 15;
pub const TURN: Duration = Duration::from_millis(100);

/// Commands a second in each round.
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

    /// The median of the rounds' ratios.
    pub fn over(&self, other: &Self) -> f64 {
        Self(std::array::from_fn(|round| self.0[round] / other.0[round])).median()
    }
}

/// The median and the quartiles, in thousands.
impl fmt::Display for Rates {
    fn fmt(&self, to: &mut fmt::Formatter) -> fmt::Result {
        let [low, median, high] = self.quartiles().map(|rate| rate / 1e3);
        let digits = usize::from(median < 10.0);
        write!(to, "{median:.digits$} ({low:.digits$}–{high:.digits$})")
    }
}

/// Lets `measure` measure each of `N` things in turn, round after round, so that a change in the
/// machine's speed meets them all.
pub fn take_turns<const N: usize>(mut measure: impl FnMut(usize) -> f64) -> [Rates; N] {
    let rounds: [[f64; N]; ROUNDS] = std::array::from_fn(|_| std::array::from_fn(&mut measure));
    std::array::from_fn(|which| Rates(rounds.map(|round| round[which])))
}

pub fn heading(title: &str, columns: &[&str]) {
    println!("\n## {title}\n\n| {} |\n|{}", columns.join(" | "), " --- |".repeat(columns.len()));
}

pub fn verdict(met: bool) -> &'static str {
    if met { "met" } else { "**missed**" }
}
