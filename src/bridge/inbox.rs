//! Runs work off a route's thread, and wakes that thread with the result.

use std::sync::mpsc;
use std::thread::Thread;

use tokio::task::JoinHandle;

/// Its owner bounds how much is under way, and so the queue.
pub struct Inbox<T> {
    sender: mpsc::Sender<T>,
    results: mpsc::Receiver<T>,
    thread: Thread,
}

impl<T: Send + 'static> Inbox<T> {
    /// Call on the route's thread.
    pub fn new() -> Self {
        let (sender, results) = mpsc::channel();
        Self { sender, results, thread: std::thread::current() }
    }

    pub fn sender(&self) -> impl FnOnce(T) + Send + use<T> {
        let sender = self.sender.clone();
        let thread = self.thread.clone();
        move |result| {
            let _ = sender.send(result);
            thread.unpark();
        }
    }

    pub fn spawn(&self, work: impl Future<Output = T> + Send + 'static) -> JoinHandle<()> {
        let deliver = self.sender();
        tokio::spawn(async move { deliver(work.await) })
    }

    /// What `work` holds is dropped before its result arrives. The route's thread must hold the consumer's last
    /// reference, since dropping that is what leaves the group.
    pub fn spawn_blocking(&self, work: impl FnOnce() -> T + Send + 'static) {
        let deliver = self.sender();
        tokio::task::spawn_blocking(move || deliver(work()));
    }

    pub fn take(&self) -> Option<T> {
        self.results.try_recv().ok()
    }
}
