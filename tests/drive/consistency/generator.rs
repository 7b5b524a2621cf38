//! Generates random profiles. A profile sets each feature either with a key or with the raw bytes of a page,
//! and never contradicts itself.

use fastrand::Rng;

struct Generator<'a> {
    random: &'a mut Rng,
    lines: Vec<String>,
}

/// Returns the TOML text of a random profile.
pub fn profile(random: &mut Rng) -> String {
    let base = random.choice(["standard", "ssd400s"]).unwrap();
    let lines = vec![format!("base = '{base}'"), "block-sizes = [512, 520, 4096]".into()];
    let mut generator = Generator { random, lines };
    let protects = generator.inquiry();
    generator.extended_inquiry(protects, base == "standard");
    generator.limits_and_provisioning();
    generator.other_settings();
    generator.lines.join("\n")
}

impl Generator<'_> {
    fn add(&mut self, line: impl Into<String>) {
        self.lines.push(line.into());
    }

    /// Adds `line` with a probability of one half.
    fn maybe_add(&mut self, line: impl Into<String>) {
        if self.random.bool() {
            self.add(line);
        }
    }

    fn random_flags<const N: usize>(&mut self) -> [bool; N] {
        [(); N].map(|()| self.random.bool())
    }

    /// Adds the features that INQUIRY reports. Returns whether the drive can have protection information.
    fn inquiry(&mut self) -> bool {
        let [aca, alua, explicit, copies] = self.random_flags();
        let protects = self.random.u8(..4) > 0;
        if self.random.bool() {
            let tpgs = u8::from(alua) << 4 | u8::from(alua && explicit) << 5;
            let flags = tpgs | u8::from(copies) << 3 | u8::from(protects);
            self.add(format!(
                "inquiry = '00 00 06 {:02x} 1f {flags:02x} 10 02'",
                0x12 | u8::from(aca) << 5
            ));
        } else {
            self.maybe_add(format!("features.aca = {aca}"));
            self.maybe_add(format!("features.alua = {alua}"));
            self.maybe_add(format!("commands.extended-copy = {copies}"));
            self.lines
                .extend((explicit && self.lines[0].contains("standard")).then(|| "spc = 5".into()));
            self.lines.extend((!protects).then(|| "highest-protection = 0".into()));
        }
        protects
    }

    /// Adds the features of the Extended INQUIRY Data VPD page (86h). `protects` is the result of `inquiry`.
    fn extended_inquiry(&mut self, protects: bool, is_standard: bool) {
        if protects && is_standard && self.random.bool() {
            let spt = self.random.choice([0, 1, 2, 3, 4, 5, 7]).unwrap();
            let [checks, attributes, long] = [8, 4, 4].map(|end| self.random.u8(..end));
            let bytes = [spt << 3 | checks, attributes << 1 | 1, long << 2 | 1];
            self.add(format!("vpd.86 = '0086003c {}'", hex::encode(bytes)));
        } else if protects {
            let highest = self.random.u8(1..=3);
            self.maybe_add(format!("highest-protection = {highest}"));
            self.maybe_add("commands.write-long = false");
        }
    }

    /// Returns a limit from 1 to `max`, or with a probability of one third, zero.
    fn random_limit(&mut self, max: u64) -> u64 {
        if self.random.u8(..3) == 0 { 0 } else { self.random.u64(1..=max) }
    }

    fn limits_and_provisioning(&mut self) {
        let transfer = self.random.u64(32..=300);
        let [compare, atomic] = [255, 256].map(|max| self.random_limit(transfer.min(max)));
        let [unmap, same, prefetch] = [500, 500, 32].map(|max| self.random_limit(max));
        let (descriptors, to_end) =
            (if unmap == 0 { 0 } else { self.random.u64(1..5) }, self.random.bool());
        if self.random.bool() {
            self.maybe_add(format!("limits.transfer-blocks = {transfer}"));
            self.maybe_add(format!("limits.compare-and-write-blocks = {compare}"));
            self.maybe_add(format!("limits.atomic-blocks = {atomic}"));
            self.maybe_add(format!("limits.write-same-blocks = {same}"));
            self.maybe_add(format!("limits.write-same-to-end = {to_end}"));
            self.maybe_add(format!("limits.unmap-blocks = {unmap}"));
            self.maybe_add(format!("limits.unmap-descriptors = {descriptors}"));
            for flag in ["features.thin", "features.unmapped-reads-zeros", "commands.write-same-10"]
            {
                let is_on = self.random.bool();
                self.maybe_add(format!("{flag} = {is_on}"));
            }
            let commands = [("compare-and-write", compare), ("write-atomic", atomic)];
            for (name, _) in commands.into_iter().filter(|(_, limit)| *limit > 0) {
                let is_on = self.random.bool();
                self.maybe_add(format!("commands.{name} = {is_on}"));
            }
            return;
        }
        let [alignment, granularity] = [(); 2].map(|()| self.random.choice([0, 2, 4]).unwrap());
        let [atomic, boundary, with_boundary] =
            [atomic, self.random_limit(transfer.min(256)), transfer].map(|blocks| blocks / 4 * 4);
        self.add(format!(
            "vpd.b0 = '00b0003c {:02x} {compare:02x} 0000 {transfer:08x} 00000000 {prefetch:08x} {unmap:08x} \
             {descriptors:08x} {:016x} {same:016x} {atomic:08x} {alignment:08x} {granularity:08x} \
             {with_boundary:08x} {boundary:08x}'",
            u8::from(!to_end),
            0,
        ));
        let unmap_methods = u8::from(unmap > 0) << 2 | self.random.u8(..4);
        let flags = unmap_methods << 5 | u8::from(unmap_methods != 0 && self.random.bool()) << 2;
        self.maybe_add(format!("vpd.b2 = '00b20004 00 {flags:02x}'"));
    }

    fn other_settings(&mut self) {
        self.maybe_add("physical-block-size = 4096\nlowest-aligned-lba = 7");
        self.maybe_add("mode.duration-limits-a = false");
        self.maybe_add("mode.duration-limits-b = false");
        self.maybe_add("commands.receive-copy-status = false");
        self.maybe_add("extra-designators = ['01 03 00 10 60014050000000010000000000000002']");
        for name in ["xdwrite", "orwrite", "get-stream-status", "get-lba-status", "pre-fetch-16"] {
            let is_on = self.random.bool();
            self.maybe_add(format!("commands.{name} = {is_on}"));
        }
    }
}
