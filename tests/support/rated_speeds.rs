//! The speeds that the drive's manual specifies (SSD400S.B §4.5.4).

/// One workload from the manual, with its specified rate.
pub struct RatedSpeed {
    /// The transfer length of each command.
    pub kibibytes: usize,
    /// The share of the commands that write, in percent.
    pub write_percent: u8,
    /// The queue depth.
    pub depth: u16,
    pub sequential: bool,
    /// Commands per second.
    pub rate: f64,
}

impl RatedSpeed {
    pub fn name(&self) -> String {
        let kind = match self.write_percent {
            0 => "read",
            100 => "write",
            _ => "70/30",
        };
        format!("{} KiB {kind}, depth {}", self.kibibytes, self.depth)
    }
}

pub fn rated_speeds() -> Vec<RatedSpeed> {
    // Each row has the transfer length in KiB, the percentage of writes, and the thousands of random commands per
    // second at queue depths 1, 4 and 32.
    let kiops = [
        (4, 0, [8, 28, 46]),
        (8, 0, [7, 22, 35]),
        (4, 100, [11, 21, 25]),
        (8, 100, [8, 15, 17]),
        (4, 30, [9, 22, 38]),
        (8, 30, [7, 16, 24]),
    ];
    let random = kiops.into_iter().flat_map(|(kibibytes, write_percent, rates)| {
        let rated_speed = move |(depth, rate)| RatedSpeed {
            kibibytes,
            write_percent,
            depth,
            sequential: false,
            rate: f64::from(rate) * 1e3,
        };
        [1, 4, 32].into_iter().zip(rates).map(rated_speed)
    });
    // The percentage of writes, and MiB per second. One MiB is 16 commands of 64 KiB.
    let sequential = [(0, 530.0), (100, 500.0)].map(|(write_percent, mebibytes)| RatedSpeed {
        kibibytes: 64,
        write_percent,
        depth: 8,
        sequential: true,
        rate: mebibytes * 16.0,
    });
    random.chain(sequential).collect()
}
