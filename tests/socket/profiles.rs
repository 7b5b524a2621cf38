//! `sassd profile`, and `create --profile`.

use std::fs;

use crate::support::cdb::hex;
use crate::support::request::Request;
use crate::support::server::TestDir;

/// Hex dumps of the responses of Linux's scsi_debug device, as input for `profile import`.
const DUMP: &str = include_str!("../fixtures/scsi-debug.txt");

/// Returns the drive's responses to the commands that describe it: its pages, its capacity and its list of commands.
fn describe_drive(dir: &TestDir, image: &str) -> Vec<Vec<u8>> {
    let server = dir.serve(image);
    let mut initiator = server.initiator("host0-a");
    let vpd = (0..=0xff).map(|code| format!("12 01 {code:02x} 1000"));
    let logs = (0x40..0x80)
        .filter(|&code| code != 0x59)
        .map(|code| format!("4d 00 {code:02x} 00 00 0000 1000"));
    let modes = ["3f", "7f"].map(|pages| format!("5a 00 {pages} ff 000000 1000"));
    let others = ["12 00 00 00ff", "9e 10 0000000000000000 00000020", "a3 0c 00 00 0000 00001000"]
        .map(String::from);
    let mut ask = |cdb: String| initiator.execute(Request::receive(&hex(&cdb), 4096)).data;
    vpd.chain(logs).chain(modes).chain(others).map(&mut ask).collect()
}

#[test]
fn the_output_of_profile_show_creates_an_identical_drive() {
    let dir = TestDir::new();
    let listed = dir.run_ok("profile list");
    let names: Vec<_> = listed.lines().map(|line| line.split(' ').next().unwrap()).collect();
    assert_eq!(names, ["ssd400s", "standard", "ssd400s-field"]);
    for name in names {
        let options = "--serial S1 --model 100 --block-size 520 --protection 1";
        dir.run_ok(&format!("create {name}.0 --profile {name} {options}"));
        fs::write(dir.path("named.toml"), dir.run_ok(&format!("profile show {name}"))).unwrap();
        fs::write(dir.path("shown.toml"), dir.run_ok(&format!("profile show {name}.0"))).unwrap();
        for arguments in [
            format!("{name}.1 --profile named.toml {options}"),
            format!("{name}.2 --profile shown.toml"),
        ] {
            let output = dir.run(&format!("create {arguments}"));
            assert_eq!(String::from_utf8_lossy(&output.stderr), "");
        }
        let [first, second, third] =
            [0, 1, 2].map(|copy| describe_drive(&dir, &format!("{name}.{copy}")));
        assert!(first == second && first == third && first.concat().len() > 3000, "{name}");
    }
}

#[test]
fn an_option_overrides_the_profile_even_at_its_default() {
    let dir = TestDir::new();
    let profile = "base = 'standard'\nvendor = 'ACME'\nblocks = 4096\nblock-size = 520\nprotection = 1\nphysical-block-size = 4160\nvpd.80 = '00800002 4142'";
    fs::write(dir.path("p.toml"), profile).unwrap();
    dir.run_ok("create as-written --profile p.toml");
    dir.run_ok("create changed --profile p.toml --vendor X --serial LONGERTHAN8 --capacity 1T --block-size 512 --protection 0 --physical-block-size 512");
    let facts = |image| {
        let info = dir.run_json(&format!("info {image}"));
        ["vendor", "serial", "blocks", "block_size", "protection", "physical_block_size"]
            .map(|key| info[key].to_string())
            .join(" ")
    };
    assert_eq!(facts("as-written"), r#""ACME" "AB" 4096 520 1 4160"#);
    assert_eq!(facts("changed"), r#""X" "LONGERTHAN8" 2147483648 512 0 512"#);
    assert!(describe_drive(&dir, "changed")[0x80].ends_with(b"LONGERTHAN8"));
    dir.assert_fails(1, "create x --profile standrd", "ssd400s, standard, ssd400s-field");
    dir.assert_fails(1, "create x --profile /dev/null", "is empty");
    dir.assert_fails(1, "create x --profile /dev/zero", "longer than 1 MiB");
    dir.assert_fails(1, "profile import /dev/zero", "longer than 4 MiB");
    dir.assert_fails(1, "profile capture p.toml", "is not a SCSI device");
}

#[test]
fn control_characters_in_a_profile_are_escaped_in_all_output() {
    let dir = TestDir::new();
    fs::write(
        dir.path("p.toml"),
        r#"vendor = "\u001b[2J\n\"""#.to_owned() + "\nserial = \"\\u009b\\u202e\"",
    )
    .unwrap();
    let warnings = String::from_utf8(dir.run("create disk.sassd --profile p.toml").stderr).unwrap();
    assert!(
        warnings.contains(r#"warning: "p.toml", line 1: "vendor" has characters"#),
        "{warnings}"
    );
    assert_eq!(dir.run_json("info disk.sassd")["vendor"], "\x1b[2J\n\"");
    for command in ["info disk.sassd", "info disk.sassd --json", "profile show disk.sassd"] {
        assert!(
            dir.run_ok(command).chars().all(|letter| matches!(letter, '\n' | ' '..='~')),
            "{command}"
        );
    }
    fs::write(dir.path("again.toml"), dir.run_ok("profile show disk.sassd")).unwrap();
    dir.run_ok("create again --profile again.toml");
    assert_eq!(dir.run_json("info again")["serial"], "\u{9b}\u{202e}");
}

#[test]
fn a_dump_gives_the_same_drive_however_it_was_pasted() {
    let dir = TestDir::new();
    let import = |bytes: &[u8]| {
        fs::write(dir.path("paste.txt"), bytes).unwrap();
        dir.run_ok("profile import paste.txt")
            .lines()
            .filter(|line| !line.starts_with('#'))
            .collect::<Vec<_>>()
            .join("\n")
    };
    let (profile, lines) = (import(DUMP.as_bytes()), |change: fn(&str) -> String| {
        DUMP.lines().map(change).collect::<String>()
    });
    for words in [
        r#"product = "scsi_debug""#,
        "blocks = 16384",
        r#"b2 = "00b20004 00000000""#,
        r#"2f = "2f000007 00000303 000026""#,
        "mask = ",
    ] {
        assert!(profile.contains(words), "{profile}");
    }
    for pasted in [
        format!("\u{feff}My drive fails:\n```\n{}```\nThanks!", DUMP.to_uppercase()),
        lines(|line| format!("> {line}\r\n\r\n")),
        lines(|line| line.split_whitespace().collect::<Vec<_>>().join(" ") + "\n"),
    ] {
        assert_eq!(import(pasted.as_bytes()), profile);
    }
    assert_eq!(
        import(&DUMP.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>()),
        profile
    );

    for (damaged, words) in [
        (DUMP.replacen(" 73 63 ", " 7s 63 ", 1), r#"line 3: "7s" is not a hexadecimal byte"#),
        (DUMP.replacen("\n 10 ", "\n 20 ", 1), "line 3: this row has the address 20"),
        ("Vendor: HGST".into(), "has no hex dump"),
    ] {
        fs::write(dir.path("paste.txt"), damaged).unwrap();
        dir.assert_fails(1, "profile import paste.txt", words);
    }
}

#[test]
fn an_empty_drive_of_64_tb_takes_little_memory() {
    let dir = TestDir::new();
    dir.run_ok("create disk.sassd --profile standard --capacity 64TB");
    let server = dir.serve("disk.sassd");
    server.initiator("host0-a").read(0, 8).expect_good();
    assert!(server.process.proc_status("RssAnon") + server.process.proc_status("VmPTE") < 32 << 10);
    assert_eq!(server.status()["capacity_bytes"], 64_000_000_000_000u64);
    server.stop().run_ok("check disk.sassd");
}

#[test]
fn a_profile_that_contradicts_itself_gets_a_warning_and_one_that_does_not_gets_none() {
    let dir = TestDir::new();
    let block_limits = |fields: &str| format!("vpd.b0 = '00b0003c {fields}'");
    let inquiry =
        "inquiry = '00 00 06 32 1f 39 10 02'\nvendor = 'A'\nproduct = 'B'\nrevision = '1'";
    let cases = [
        ("limits.transfer-blocks = 128".into(), ""),
        ("limits.unmap-blocks = 0".into(), ""),
        (block_limits("01 10 0000 00000080"), ""),
        (inquiry.into(), ""),
        ("vpd.b2 = '00b20004 00 44 02'".into(), ""),
        ("limits = { transfer-blocks = 8, atomic-blocks = 9 }".into(), "more than transfer-blocks"),
        ("limits.unmap-blocks = 0\ncommands.unmap = true".into(), "no unmap command"),
        ("features.thin = false\ncommands.unmap = true".into(), "has unmap"),
        (block_limits("01 ff 0000 00000080"), "has more compare-and-write-blocks"),
        (block_limits("01 10") + "\ncommands.compare-and-write = false", "sets MAXIMUM COMPARE"),
        (block_limits("01 10") + "\nvpd.b2 = '00b20004 00 80'", "sets LBPU"),
        (block_limits(&format!("{:080} 00000021", 0)) + "\nblock-size = 4096", "longer atomic"),
        (format!("{inquiry}\nfeatures.aca = false"), "sets NORMACA"),
        (format!("{inquiry}\ncommands.extended-copy = false"), "sets 3PC"),
        ("vpd.00 = '00000002 00 c0'".into(), "does not list exactly"),
        ("vpd.83 = '0083000c 01030008 5000000000000001'".into(), "target port groups"),
        ("vpd.86 = '0086003c 07 07 0d'\nhighest-protection = 2".into(), "SPT"),
        ("vpd.b2 = ['00b20004 00 e4', '00b20004']".into(), "differs between the ports"),
        (
            "features.thin = true\ncommands = { unmap = false, write-same = false }".into(),
            "no effect",
        ),
        (block_limits(&format!("{:080} 00000040 00000000 00000080", 0)), "atomic granularity"),
        ("vpd.86 = '0086003c 7f 17 0d 000000000000 12'".into(), "sense data length"),
        ("vpd.b6 = '00b6003c 01'".into(), "zoned"),
        ("vpd.8f = '008f0000'".into(), "copy commands"),
        ("vpd.b1 = '00b1003c 0001 00 00 10'".into(), "ZONED"),
        ("vpd.b2 = '00b20004 00 e6 02'".into(), "sets ANC_SUP"),
    ];
    for (index, (lines, words)) in cases.iter().enumerate() {
        fs::write(dir.path("p.toml"), format!("base = 'standard'\n{lines}")).unwrap();
        let output = dir.run(&format!("create {index} --profile p.toml --no-sync"));
        let warnings = String::from_utf8(output.stderr).unwrap();
        let is_right = warnings.contains(words) && warnings.is_empty() == words.is_empty();
        assert!(output.status.success() && is_right, "{lines}\n{warnings}");
    }
}
