//! Shares a route's long polls among all that it waits for. Those that get none are looked at in turn.

use std::time::Duration;

use tokio::sync::{Mutex, Semaphore};

/// With that many waiting, each is looked at less often.
const LOOK_PAUSE: Duration = Duration::from_millis(5);
const LEAST_PAUSE_FOR_ONE: Duration = Duration::from_millis(100);
/// A server that is shutting down, or is short of time, ends a long poll at once.
const LEAST_LONG_POLL: Duration = Duration::from_secs(1);

pub struct Patience {
    long_polls: Semaphore,
    looks: Mutex<()>,
}

impl Patience {
    pub fn new(long_polls: u32) -> Self {
        Self { long_polls: Semaphore::new(long_polls as usize), looks: Mutex::new(()) }
    }

    /// Asks until there is an answer or an error. `ask` is told whether it may wait on the server.
    ///
    /// Long polls are given in the order of asking, and one that ends with no answer goes to the next in line.
    pub async fn until<T, E, F>(&self, ask: impl Fn(bool) -> F) -> Result<T, E>
    where
        F: Future<Output = Result<Option<T>, E>>,
    {
        // Thousands wait at once, and are small but for their calls.
        let ask = |may_wait| Box::pin(ask(may_wait));
        loop {
            let mut long_poll = std::pin::pin!(self.long_polls.acquire());
            let permit = loop {
                tokio::select! {
                    biased;
                    permit = &mut long_poll => break permit,
                    () = self.turn_to_look() => if let Some(answer) = ask(false).await? { return Ok(answer) },
                }
            };
            let least = tokio::time::sleep(LEAST_LONG_POLL);
            if let Some(answer) = ask(true).await? {
                return Ok(answer);
            }
            drop(permit);
            least.await;
        }
    }

    async fn turn_to_look(&self) {
        tokio::time::sleep(LEAST_PAUSE_FOR_ONE).await;
        let _turn = self.looks.lock().await;
        tokio::time::sleep(LOOK_PAUSE).await;
    }
}
