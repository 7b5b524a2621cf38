//! Threads for work that waits on the disk. They come as needed and leave when idle.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex, MutexGuard};

/// As many as the task set has tasks, so that no command waits for another's thread.
const MAX_THREADS: usize = 192;
const LINGER: Duration = Duration::from_millis(500);

type Work = Box<dyn FnOnce() + Send>;

#[derive(Default)]
struct Queue {
    work: VecDeque<Work>,
    threads: usize,
    idle: usize,
}

#[derive(Clone, Default)]
pub struct Pool(Arc<(Mutex<Queue>, Condvar)>);

impl Pool {
    pub fn spawn(&self, work: Work) {
        let (queue, arrived) = &*self.0;
        let mut queue = queue.lock();
        queue.work.push_back(work);
        if queue.work.len() <= queue.idle {
            drop(queue);
            arrived.notify_one();
        } else if queue.threads < MAX_THREADS {
            queue.threads += 1;
            drop(queue);
            let pool = self.clone();
            let builder = std::thread::Builder::new().name("sassd-io".into());
            if builder.spawn(move || pool.serve(LINGER)).is_err() {
                // The host has no thread to give, so the caller stands in.
                self.serve(Duration::ZERO);
            }
        }
    }

    fn serve(&self, linger: Duration) {
        let (queue, arrived) = &*self.0;
        let mut queue = queue.lock();
        loop {
            while let Some(work) = queue.work.pop_front() {
                MutexGuard::unlocked(&mut queue, work);
            }
            queue.idle += 1;
            let timed_out = arrived.wait_for(&mut queue, linger).timed_out();
            queue.idle -= 1;
            if timed_out && queue.work.is_empty() {
                queue.threads -= 1;
                return;
            }
        }
    }
}
