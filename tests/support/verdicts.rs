//! What libiscsi's conformance suite says. Its own summary counts a skipped test as passed, so this does not.

use std::collections::BTreeSet;

#[derive(Default)]
pub struct Verdicts {
    pub passed: BTreeSet<String>,
    failed: BTreeSet<String>,
}

impl Verdicts {
    /// Takes the output of a run.
    pub fn add(&mut self, output: &str) {
        let (report, _) = output.split_once("Run Summary").unwrap_or_else(|| panic!("{output}"));
        for suite in report.split("\nSuite: ").skip(1) {
            let mut tests = suite.split("  Test: ");
            let suite = tests.next().unwrap().split_whitespace().next().unwrap();
            for test in tests {
                let name = format!("{suite}.{}", test.split(' ').next().unwrap());
                if test.replace("[FAILED]", "").contains("FAILED") {
                    println!("{suite}.{}", Vec::from_iter(test.lines().take(4)).join("\n"));
                    self.failed.insert(name);
                } else if test.contains("passed") && !test.contains("[SKIPPED]") {
                    self.passed.insert(name);
                }
            }
        }
    }

    /// Every test in `passed` must still pass, and only those that the docs name may fail.
    pub fn check(&self, passed: &str, excused: impl Fn(&str) -> bool) {
        println!(
            "{} passed and {} failed: {:?}",
            self.passed.len(),
            self.failed.len(),
            self.passed
        );
        let lost: Vec<_> = passed.lines().filter(|name| !self.passed.contains(*name)).collect();
        let failed: Vec<_> = self.failed.iter().filter(|name| !excused(name)).collect();
        assert!(
            lost.is_empty() && failed.is_empty(),
            "{lost:?} no longer pass, and {failed:?} fail"
        );
    }
}
