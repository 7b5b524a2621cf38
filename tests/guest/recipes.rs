//! Runs the console transcripts in the docs on the host machine and in up to two guests, and checks their output.

use std::path::Path;
use std::process::Stdio;

use crate::support::server::{SASSD, TestDir};
use crate::vm::{GUEST_CACHE, Paths, Vm, collapse_whitespace, make_private_cache};

/// One command in a transcript. Its prompt says where it runs.
struct Step<'a> {
    prompt: &'a str,
    command: &'a str,
    /// The texts that the output must contain, in order. If there are none, the command must succeed.
    expected: Vec<&'a str>,
}

fn parse_steps(page: &str) -> Vec<Step<'_>> {
    let transcripts =
        page.split("```console\n").skip(1).map(|rest| rest.split("```").next().unwrap());
    let mut steps = Vec::<Step>::new();
    for line in transcripts.flat_map(str::lines) {
        match line.split_once(' ') {
            Some((prompt @ ("$" | "vm0#" | "vm1#" | "(qemu)"), command)) => {
                steps.push(Step { prompt, command, expected: Vec::new() });
            }
            _ => steps.last_mut().unwrap().expected.extend(line.split("...")),
        }
    }
    steps
}

/// Runs `command` in bash. Returns 0 for success or 1 for any failure, and the stdout and stderr together.
fn run_on_host_machine(dir: &TestDir, command: &str) -> (u8, String) {
    let path = format!("{}:{}", Path::new(SASSD).parent().unwrap().display(), env!("PATH"));
    let script = format!(r#"exec 2>&1; ctl() {{ sassd ctl --dir shelf "$@"; }}; {command}"#);
    let output = dir
        .program("bash")
        .env("PATH", path)
        .env("SASSD_BUILD", GUEST_CACHE)
        .args(["-c", &script])
        .output()
        .unwrap();
    (u8::from(!output.status.success()), String::from_utf8(output.stdout).unwrap())
}

pub fn read_doc_page(name: &str) -> String {
    std::fs::read_to_string(format!("{}/docs/{name}.md", env!("CARGO_MANIFEST_DIR"))).unwrap()
}

/// Returns docs/recipes.md, which has the common setup, followed by these pages from docs/recipes.
fn recipe_pages(names: &[&str]) -> String {
    names.iter().fold(read_doc_page("recipes"), |all, name| {
        all + &read_doc_page(&format!("recipes/{name}"))
    })
}

/// Runs the transcripts in `page`. The prompt `$` is the host machine, `vm0#` and `vm1#` are the guests, and
/// `(qemu)` is the monitor of the first guest.
pub fn run_transcripts(page: &str, dir: &TestDir, vms: &mut [Vm]) {
    let mut failures = Vec::new();
    for Step { prompt, command, expected } in parse_steps(page) {
        let (status, output) = match prompt {
            "$" => run_on_host_machine(dir, command),
            "(qemu)" => (0, vms[0].monitor(command)),
            _ => vms[usize::from(prompt == "vm1#")].try_run(command),
        };
        println!("{prompt} {command}\n{output}");
        let output = collapse_whitespace(&output);
        let found = expected.iter().try_fold(output.as_str(), |rest, words| {
            rest.split_once(&collapse_whitespace(words)).map(|(_, rest)| rest).ok_or(words)
        });
        failures.extend(found.err().map(|words| format!("{command} lacks {words:?}")));
        failures.extend(
            (status != 0 && expected.is_empty()).then(|| format!("{command} ended with {status}")),
        );
    }
    assert!(failures.is_empty() && page.contains("```console"), "{failures:#?}");
}

#[test]
fn all_twelve_recipes_work_as_written() {
    let page = &recipe_pages(&["paths", "clusters", "health", "formats", "data"]);
    assert!((1..=12).all(|number| page.contains(&format!("\n## {number}. "))));
    let dir = TestDir::new();
    dir.run_ok("create disk.sassd --capacity 40G");
    let server = dir.serve("disk.sassd --hosts 2 --timing drive");
    server.ctl("clock advance 10s");
    let mut vms = [0, 1].map(|host_number| Vm::attach(&server, host_number, Paths::Multipath));
    run_transcripts(page, &dir, &mut vms);
    drop(vms);
    server.stop().run_ok("check disk.sassd");
}

#[test]
fn the_recipes_for_odd_drives_and_the_shelf_work_as_written() {
    let server = TestDir::with_drive("").serve("disk.sassd --enclosure");
    let mut vms = [Vm::attach(&server, 0, Paths::Multipath)];
    run_transcripts(&recipe_pages(&["odd-drives", "misbehaviour", "shelf"]), &server.dir, &mut vms);
    assert_eq!(
        vms[0].run("sg_ses --join --join $ses 2>&1 >/dev/null; sg_ses --all $ses 2>&1 >/dev/null"),
        ""
    );
}

#[test]
fn the_recipes_for_error_recovery_work_over_iscsi() {
    let server =
        TestDir::with_drive("").serve("disk.sassd --iscsi 127.0.0.1:0 --iscsi-advertise 10.0.2.2");
    let [a, b] = [0, 1].map(|port| server.portal(port).replace("127.0.0.1", ""));
    let mut vms = [(); 2].map(|()| Vm::without_drive(&server.dir));
    run_transcripts(
        &read_doc_page("recipes/error-recovery").replace(":3260", &a).replace(":3261", &b),
        &server.dir,
        &mut vms,
    );
    drop(vms);
    server.stop().run_ok("check disk.sassd");
}

#[test]
fn the_recipes_for_testing_a_driver_work_as_written() {
    let dir = TestDir::new();
    let setup = format!(
        "cp -r '{}/examples' .; ln -s '{}' linux",
        env!("CARGO_MANIFEST_DIR"),
        crate::vm::guest_file("linux").display()
    );
    assert_eq!(run_on_host_machine(&dir, &setup), (0, String::new()));
    run_transcripts(&read_doc_page("recipes/drivers"), &dir, &mut []);
}

#[test]
fn the_tutorial_works_as_written() {
    let (dir, page) = (TestDir::new(), read_doc_page("tutorial"));
    let options = page.split_once("make run CREATE='").unwrap().1.split('\'').next().unwrap();
    make_private_cache(&dir);
    let mut command = dir.program(SASSD);
    command.args(["vm", "--cache", "cache", "--create", options, "--"]).stdin(Stdio::null());
    let mut vms = [Vm::start(&dir, command)];
    // The login shell of a user does this by itself.
    vms[0].try_run(". /etc/profile.d/sassd.sh");
    run_transcripts(&page, &dir, &mut vms);
    vms[0].shut_down("poweroff");
    assert!(vms[0].process.wait().success(), "{}", vms[0].console());
}

#[test]
fn the_test_step_of_the_example_ci_job_works() {
    let (dir, page) = (TestDir::new(), read_doc_page("ci"));
    let step = page.lines().find_map(|line| line.trim().strip_prefix("run: sassd vm")).unwrap();
    std::os::unix::fs::symlink(env!("CARGO_MANIFEST_DIR"), dir.path("sassd")).unwrap();
    let (status, output) = run_on_host_machine(&dir, &format!("sassd vm {step}"));
    assert!(status == 0 && output.contains("Port a went down"), "{output}");
}
