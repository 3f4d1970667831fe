//! The threads that wait for the disk, so that no shard has to.
//!
//! The queue is bounded by the clients: each has at most one job on each shard, and a job asks for
//! more only when its last reads are back.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;

use parking_lot::{Condvar, Mutex};

use crate::Tables;

/// Work for a reader thread.
pub type Read = Box<dyn FnOnce(&Tables) + Send>;

#[derive(Default)]
pub(crate) struct Readers {
    queue: Mutex<Queue>,
    filled: Condvar,
}

#[derive(Default)]
struct Queue {
    /// `None` ends the threads.
    tasks: VecDeque<Option<Read>>,
    /// A thread has been woken and has yet to look. It wakes the next if it leaves work behind, so a
    /// burst costs whoever queues it one wake-up, and a slow disk still gets every thread.
    is_waking: bool,
}

impl Readers {
    pub fn spawn(threads: usize, tables: &Arc<Tables>) -> io::Result<Arc<Self>> {
        let readers = Arc::<Self>::default();
        for index in 0..threads {
            let (readers, tables) = (readers.clone(), tables.clone());
            std::thread::Builder::new().name(format!("nds-read-{index}")).spawn(move || {
                while let Some(task) = readers.next() {
                    task(&tables);
                }
                readers.stop();
            })?;
        }
        Ok(readers)
    }

    /// Wakes one thread for all of `tasks`.
    pub fn run(&self, tasks: impl IntoIterator<Item = Read>) {
        self.push(tasks.into_iter().map(Some));
    }

    pub fn stop(&self) {
        self.push([None]);
    }

    fn push(&self, tasks: impl IntoIterator<Item = Option<Read>>) {
        let mut queue = self.queue.lock();
        queue.tasks.extend(tasks);
        self.wake(&mut queue);
    }

    fn wake(&self, queue: &mut Queue) {
        if !queue.is_waking && !queue.tasks.is_empty() {
            queue.is_waking = self.filled.notify_one();
        }
    }

    fn next(&self) -> Option<Read> {
        let mut queue = self.queue.lock();
        while queue.tasks.is_empty() {
            self.filled.wait(&mut queue);
            queue.is_waking = false;
        }
        let task = queue.tasks.pop_front()?;
        self.wake(&mut queue);
        task
    }
}
