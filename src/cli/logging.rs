//! The log on standard error. What a guest can cause is limited, so that it cannot flood it.

use std::io::Write;
use std::time::{Duration, Instant, SystemTime};

use log::{Level, Log, Metadata, Record};
use parking_lot::Mutex;

/// Connections and guests may cause this many lines in each period.
const LINES: u32 = 20;
const PERIOD: Duration = Duration::from_secs(10);
const LIMITED_TARGETS: [&str; 4] = ["sassd::virtio", "sassd::server", "virtio_queue", "vhost"];

struct Logger {
    inner: env_logger::Logger,
    /// When the period began, and the lines that it has had.
    period: Mutex<(Instant, u32)>,
}

impl Log for Logger {
    fn enabled(&self, metadata: &Metadata) -> bool {
        self.inner.enabled(metadata)
    }

    fn log(&self, record: &Record) {
        if !self.inner.matches(record) {
            return;
        }
        if record.level() <= Level::Info
            && LIMITED_TARGETS.iter().any(|name| record.target().starts_with(name))
        {
            let (start, lines) = &mut *self.period.lock();
            if start.elapsed() > PERIOD {
                (*start, *lines) = (Instant::now(), 0);
            }
            *lines = lines.saturating_add(1);
            if *lines == LINES + 1 {
                let notice =
                    format_args!("too many messages; suppressing them for up to {PERIOD:?}");
                self.inner.log(
                    &Record::builder()
                        .level(record.level())
                        .target(record.target())
                        .args(notice)
                        .build(),
                );
            }
            if *lines > LINES {
                return;
            }
        }
        self.inner.log(record);
    }

    fn flush(&self) {
        self.inner.flush();
    }
}

pub fn start() {
    let inner = env_logger::Builder::from_env(env_logger::Env::default().default_filter_or("warn"))
        .format(|to, record| {
            let time =
                humantime::format_rfc3339_seconds(SystemTime::now().max(SystemTime::UNIX_EPOCH));
            let message = record.args().to_string().replace('\n', "\n    ");
            writeln!(to, "[{time} {:<5} {}] {message}", record.level(), record.target())
        })
        .build();
    log::set_max_level(inner.filter());
    let _ =
        log::set_boxed_logger(Box::new(Logger { inner, period: Mutex::new((Instant::now(), 0)) }));
}
