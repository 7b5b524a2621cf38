//! Parses the output of libiscsi's conformance suite, `iscsi-test-cu`. The suite's own summary counts a
//! skipped test as passed, so this module reads the result of each test instead.

use std::collections::BTreeSet;

/// The names of the tests that passed and failed, as `Suite.Test`.
#[derive(Default)]
pub struct SuiteResults {
    pub passed: BTreeSet<String>,
    failed: BTreeSet<String>,
}

impl SuiteResults {
    /// Adds the results from the stdout of one run.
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

    /// Asserts that every test in `passed`, which has one name on each line, still passes. Also asserts that a
    /// test failed only if `may_fail` is true for its name.
    pub fn assert_results(&self, passed: &str, may_fail: impl Fn(&str) -> bool) {
        println!(
            "{} passed and {} failed: {:?}",
            self.passed.len(),
            self.failed.len(),
            self.passed
        );
        let regressed: Vec<_> =
            passed.lines().filter(|name| !self.passed.contains(*name)).collect();
        let failed: Vec<_> = self.failed.iter().filter(|name| !may_fail(name)).collect();
        assert!(
            regressed.is_empty() && failed.is_empty(),
            "{regressed:?} no longer pass, and {failed:?} fail"
        );
    }
}
