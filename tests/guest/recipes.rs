//! Types the transcripts of the recipes into the host and two guests.

use std::path::Path;
use std::process::Stdio;

use crate::support::server::{SASSD, TestDir};
use crate::vm::{BUILD, Paths, Vm, make_private_cache, squeeze};

struct Step<'a> {
    prompt: &'a str,
    command: &'a str,
    /// Each of these must be in the output, in order. Without any, the command must succeed.
    shown: Vec<&'a str>,
}

fn steps(page: &str) -> Vec<Step<'_>> {
    let transcripts =
        page.split("```console\n").skip(1).map(|rest| rest.split("```").next().unwrap());
    let mut steps = Vec::<Step>::new();
    for line in transcripts.flat_map(str::lines) {
        match line.split_once(' ') {
            Some((prompt @ ("$" | "vm0#" | "vm1#" | "(qemu)"), command)) => {
                steps.push(Step { prompt, command, shown: Vec::new() });
            }
            _ => steps.last_mut().unwrap().shown.extend(line.split("...")),
        }
    }
    steps
}

fn on_host(dir: &TestDir, command: &str) -> (u8, String) {
    let path = format!("{}:{}", Path::new(SASSD).parent().unwrap().display(), env!("PATH"));
    let script = format!(r#"exec 2>&1; ctl() {{ sassd ctl --dir shelf "$@"; }}; {command}"#);
    let output = dir
        .program("bash")
        .env("PATH", path)
        .env("SASSD_BUILD", BUILD)
        .args(["-c", &script])
        .output()
        .unwrap();
    (u8::from(!output.status.success()), String::from_utf8(output.stdout).unwrap())
}

pub fn page(name: &str) -> String {
    std::fs::read_to_string(format!("{}/docs/{name}.md", env!("CARGO_MANIFEST_DIR"))).unwrap()
}

/// The bench, and these pages of recipes after it.
fn pages(names: &[&str]) -> String {
    names.iter().fold(page("recipes"), |all, name| all + &page(&format!("recipes/{name}")))
}

/// `(qemu)` is the monitor of the first guest.
pub fn play(page: &str, dir: &TestDir, vms: &mut [Vm]) {
    let mut failures = Vec::new();
    for Step { prompt, command, shown } in steps(page) {
        let (status, output) = match prompt {
            "$" => on_host(dir, command),
            "(qemu)" => (0, vms[0].monitor(command)),
            _ => vms[usize::from(prompt == "vm1#")].enter(command),
        };
        println!("{prompt} {command}\n{output}");
        let output = squeeze(&output);
        let found = shown.iter().try_fold(output.as_str(), |rest, words| {
            rest.split_once(&squeeze(words)).map(|(_, rest)| rest).ok_or(words)
        });
        failures.extend(found.err().map(|words| format!("{command} lacks {words:?}")));
        failures.extend(
            (status != 0 && shown.is_empty()).then(|| format!("{command} ended with {status}")),
        );
    }
    assert!(failures.is_empty() && page.contains("```console"), "{failures:#?}");
}

#[test]
fn all_twelve_recipes_work_as_written() {
    let page = &pages(&["paths", "clusters", "health", "formats", "data"]);
    assert!((1..=12).all(|number| page.contains(&format!("\n## {number}. "))));
    let dir = TestDir::new();
    dir.run_ok("create disk.sassd --capacity 40G");
    let server = dir.serve("disk.sassd --hosts 2 --timing drive");
    server.ctl("clock advance 10s");
    let mut vms = [0, 1].map(|host_number| Vm::attach(&server, host_number, Paths::Multipath));
    play(page, &dir, &mut vms);
    drop(vms);
    server.stop().run_ok("check disk.sassd");
}

#[test]
fn the_recipes_for_odd_drives_and_the_shelf_work_as_written() {
    let server = TestDir::with_drive("").serve("disk.sassd --enclosure");
    let mut vms = [Vm::attach(&server, 0, Paths::Multipath)];
    play(&pages(&["odd-drives", "misbehaviour", "shelf"]), &server.dir, &mut vms);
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
    let mut vms = [(); 2].map(|()| Vm::alone(&server.dir));
    play(
        &page("recipes/error-recovery").replace(":3260", &a).replace(":3261", &b),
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
    assert_eq!(on_host(&dir, &setup), (0, String::new()));
    play(&page("recipes/drivers"), &dir, &mut []);
}

#[test]
fn the_tutorial_works_as_written() {
    let (dir, page) = (TestDir::new(), page("tutorial"));
    let options = page.split_once("make run CREATE='").unwrap().1.split('\'').next().unwrap();
    make_private_cache(&dir);
    let mut command = dir.program(SASSD);
    command.args(["vm", "--cache", "cache", "--create", options, "--"]).stdin(Stdio::null());
    let mut vms = [Vm::start(&dir, command)];
    // The login shell of a user does this by itself.
    vms[0].enter(". /etc/profile.d/sassd.sh");
    play(&page, &dir, &mut vms);
    vms[0].shut_down("poweroff");
    assert!(vms[0].process.wait().success(), "{}", vms[0].console());
}

#[test]
fn the_test_step_of_the_example_ci_job_works() {
    let (dir, page) = (TestDir::new(), page("ci"));
    let step = page.lines().find_map(|line| line.trim().strip_prefix("run: sassd vm")).unwrap();
    std::os::unix::fs::symlink(env!("CARGO_MANIFEST_DIR"), dir.path("sassd")).unwrap();
    let (status, output) = on_host(&dir, &format!("sassd vm {step}"));
    assert!(status == 0 && output.contains("Port a went down"), "{output}");
}
