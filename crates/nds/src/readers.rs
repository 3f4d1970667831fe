//! The threads that wait for the disk, so that no shard has to.
//!
//! The queue is bounded by the clients: each has at most one job on each shard, and a job asks for
//! more only when its last reads are back.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;

use parking_lot::{Condvar, Mutex};

type Task = Box<dyn FnOnce() + Send>;

#[derive(Default)]
pub(crate) struct Readers {
    /// `None` ends the threads.
    queue: Mutex<VecDeque<Option<Task>>>,
    filled: Condvar,
}

impl Readers {
    pub fn spawn(threads: usize) -> io::Result<Arc<Self>> {
        let readers = Arc::<Self>::default();
        for index in 0..threads {
            let readers = readers.clone();
            std::thread::Builder::new().name(format!("nds-read-{index}")).spawn(move || {
                while let Some(task) = readers.next() {
                    task();
                }
                readers.stop();
            })?;
        }
        Ok(readers)
    }

    pub fn run(&self, task: impl FnOnce() + Send + 'static) {
        self.push(Some(Box::new(task)));
    }

    pub fn stop(&self) {
        self.push(None);
    }

    fn push(&self, task: Option<Task>) {
        self.queue.lock().push_back(task);
        self.filled.notify_one();
    }

    fn next(&self) -> Option<Task> {
        let mut queue = self.queue.lock();
        self.filled.wait_while(&mut queue, |queue| queue.is_empty());
        queue.pop_front()?
    }
}
