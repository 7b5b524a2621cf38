//! A pool of threads for jobs that wait for the disk. Threads start on demand and exit when they are idle.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex, MutexGuard};

/// More than the default queue depth of 128, so that a command does not normally wait for a thread.
const MAX_THREADS: usize = 192;
const IDLE_TIMEOUT: Duration = Duration::from_millis(500);

type PoolJob = Box<dyn FnOnce() + Send>;

#[derive(Default)]
struct PoolQueue {
    jobs: VecDeque<PoolJob>,
    threads: usize,
    idle_threads: usize,
}

/// The queue, and the condition variable that is signalled when a job is added.
#[derive(Clone, Default)]
pub struct ThreadPool(Arc<(Mutex<PoolQueue>, Condvar)>);

impl ThreadPool {
    pub fn spawn(&self, job: PoolJob) {
        let (queue, job_added) = &*self.0;
        let mut queue = queue.lock();
        queue.jobs.push_back(job);
        if queue.jobs.len() <= queue.idle_threads {
            drop(queue);
            job_added.notify_one();
        } else if queue.threads < MAX_THREADS {
            queue.threads += 1;
            drop(queue);
            let pool = self.clone();
            let builder = std::thread::Builder::new().name("sassd-io".into());
            if builder.spawn(move || pool.run_jobs(IDLE_TIMEOUT)).is_err() {
                // The host machine cannot start another thread, so the calling thread runs the queued jobs.
                self.run_jobs(Duration::ZERO);
            }
        }
    }

    fn run_jobs(&self, idle_timeout: Duration) {
        let (queue, job_added) = &*self.0;
        let mut queue = queue.lock();
        loop {
            while let Some(job) = queue.jobs.pop_front() {
                MutexGuard::unlocked(&mut queue, job);
            }
            queue.idle_threads += 1;
            let timed_out = job_added.wait_for(&mut queue, idle_timeout).timed_out();
            queue.idle_threads -= 1;
            if timed_out && queue.jobs.is_empty() {
                queue.threads -= 1;
                return;
            }
        }
    }
}
