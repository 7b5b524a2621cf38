//! Logs to stderr through env_logger, with a rate limit so that a guest or a client cannot flood the log.

use std::time::{Duration, Instant};

use log::{Level, Log, Metadata, Record};
use parking_lot::Mutex;

/// The limit applies to messages at the level `info` or more severe that come from `RATE_LIMITED_TARGETS`.
const MAX_LINES_PER_PERIOD: u32 = 20;
const PERIOD: Duration = Duration::from_secs(10);
/// The modules whose messages a guest or a connection can cause.
const RATE_LIMITED_TARGETS: [&str; 4] = ["sassd::virtio", "sassd::server", "virtio_queue", "vhost"];

struct RateLimitedLogger {
    inner: env_logger::Logger,
    /// The start of the current period, and the number of rate-limited messages in it.
    period: Mutex<(Instant, u32)>,
}

impl Log for RateLimitedLogger {
    fn enabled(&self, metadata: &Metadata) -> bool {
        self.inner.enabled(metadata)
    }

    fn log(&self, record: &Record) {
        if !self.inner.matches(record) {
            return;
        }
        if record.level() <= Level::Info
            && RATE_LIMITED_TARGETS.iter().any(|name| record.target().starts_with(name))
        {
            let (start, lines) = &mut *self.period.lock();
            if start.elapsed() > PERIOD {
                (*start, *lines) = (Instant::now(), 0);
            }
            *lines = lines.saturating_add(1);
            if *lines == MAX_LINES_PER_PERIOD + 1 {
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
            if *lines > MAX_LINES_PER_PERIOD {
                return;
            }
        }
        self.inner.log(record);
    }

    fn flush(&self) {
        self.inner.flush();
    }
}

pub fn init() {
    let env = env_logger::Env::default().default_filter_or("warn");
    let inner = env_logger::Builder::from_env(env).build();
    log::set_max_level(inner.filter());
    let _ = log::set_boxed_logger(Box::new(RateLimitedLogger {
        inner,
        period: Mutex::new((Instant::now(), 0)),
    }));
}
