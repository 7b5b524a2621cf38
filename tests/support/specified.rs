//! The drive's speed by its manual (SSD400S.B §4.5.4).

pub struct Figure {
    pub kibibytes: usize,
    /// The share of the commands that write, in percent.
    pub writes: u8,
    pub depth: u16,
    pub sequential: bool,
    /// Commands a second.
    pub rate: f64,
}

impl Figure {
    pub fn name(&self) -> String {
        let kind = match self.writes {
            0 => "read",
            100 => "write",
            _ => "70/30",
        };
        format!("{} KiB {kind}, depth {}", self.kibibytes, self.depth)
    }
}

pub fn figures() -> Vec<Figure> {
    let thousands = [
        (4, 0, [8, 28, 46]),
        (8, 0, [7, 22, 35]),
        (4, 100, [11, 21, 25]),
        (8, 100, [8, 15, 17]),
        (4, 30, [9, 22, 38]),
        (8, 30, [7, 16, 24]),
    ];
    let random = thousands.into_iter().flat_map(|(kibibytes, writes, rates)| {
        let figure = move |(depth, rate)| Figure {
            kibibytes,
            writes,
            depth,
            sequential: false,
            rate: f64::from(rate) * 1e3,
        };
        [1, 4, 32].into_iter().zip(rates).map(figure)
    });
    let sequential = [(0, 530.0), (100, 500.0)].map(|(writes, mebibytes)| Figure {
        kibibytes: 64,
        writes,
        depth: 8,
        sequential: true,
        rate: mebibytes * 16.0,
    });
    random.chain(sequential).collect()
}
