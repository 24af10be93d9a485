//! Runs work off a route's thread, and wakes that thread with the result.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::mpsc;
use std::thread::Thread;

use futures::FutureExt;
use tokio::task::JoinHandle;

/// Its owner bounds how much is under way, and so the queue.
pub struct Inbox<T> {
    sender: mpsc::Sender<std::thread::Result<T>>,
    results: mpsc::Receiver<std::thread::Result<T>>,
    thread: Thread,
}

impl<T: Send + 'static> Inbox<T> {
    /// Call on the route's thread.
    pub fn new() -> Self {
        let (sender, results) = mpsc::channel();
        Self { sender, results, thread: std::thread::current() }
    }

    pub fn sender(&self) -> impl Fn(T) + Send + Sync + use<T> {
        let deliver = self.deliverer();
        move |result| deliver(Ok(result))
    }

    fn deliverer(&self) -> impl Fn(std::thread::Result<T>) + Send + Sync + use<T> {
        let sender = self.sender.clone();
        let thread = self.thread.clone();
        move |outcome| {
            let _ = sender.send(outcome);
            thread.unpark();
        }
    }

    pub fn spawn(&self, work: impl Future<Output = T> + Send + 'static) -> JoinHandle<()> {
        let deliver = self.deliverer();
        tokio::spawn(async move { deliver(AssertUnwindSafe(work).catch_unwind().await) })
    }

    /// What `work` holds is dropped before its result arrives. The route's thread must hold the consumer's last
    /// reference, since dropping that is what leaves the group.
    pub fn spawn_blocking(&self, work: impl FnOnce() -> T + Send + 'static) {
        let deliver = self.deliverer();
        tokio::task::spawn_blocking(move || deliver(catch_unwind(AssertUnwindSafe(work))));
    }

    /// Work that panicked ends the route, which would else wait for its result for ever.
    pub fn take(&self) -> Option<T> {
        Some(self.results.try_recv().ok()?.unwrap_or_else(|panic| resume_unwind(panic)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_panic_in_its_work_reaches_the_routes_thread() {
        let inbox = Inbox::<()>::new();
        inbox.spawn(async { panic!("in a task") }).await.ok();
        assert!(catch_unwind(AssertUnwindSafe(|| inbox.take())).is_err());
    }
}
