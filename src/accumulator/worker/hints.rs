//! Tells each mirror which runs have had a task. Kafka may be out of reach: nothing here waits for it.

use std::sync::Mutex;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesOrdered;
use rdkafka::producer::FutureRecord;

use crate::config;
use crate::kafka::{self, Producer};
use crate::telemetry::{lock, printable};
use crate::wire::hint::{BEAT_SECONDS, Hint, RunNews, VERSION};
use crate::wire::to_json;

/// A mirror that has just started may still be making its topic.
const FAILURES_BEFORE_WARNING: u32 = 3;
const LAST_HINT_WAIT: Duration = Duration::from_secs(1);

/// Where a process's workers send their hints.
#[derive(Clone, Default)]
pub struct HintTopics(Option<(Producer, Vec<String>)>);

fn warn(why: impl std::fmt::Display) {
    let why = printable(&format!("{why:#}"));
    tracing::warn!("the worker cannot send hints, so mirrors will poll its accumulators: {why}");
}

impl HintTopics {
    pub fn new(kafka: &config::Kafka, topics: Vec<String>) -> Self {
        if topics.is_empty() {
            return Self(None);
        }
        Self(kafka::hint_producer(kafka).map_err(warn).ok().map(|producer| (producer, topics)))
    }
}

/// One task queue's hints.
pub struct Hints {
    topics: HintTopics,
    /// The next one, but for its run.
    next: Mutex<Hint>,
}

impl Hints {
    pub fn new(topics: HintTopics, task_queue: &str, identity: &str) -> Self {
        let first = Hint {
            version: VERSION,
            task_queue: task_queue.into(),
            identity: identity.into(),
            instance: uuid::Uuid::new_v4().to_string(),
            sequence: 0,
            is_last: false,
            run: None,
        };
        Self { topics, next: first.into() }
    }

    pub fn tell(&self, run: RunNews) {
        drop(self.send(Some(run), false));
    }

    /// Makes the mirrors look at every run, for when the one that has changed is not known.
    pub fn skip_one(&self) {
        lock(&self.next).sequence += 1;
    }

    /// The hint is queued at once. What is returned tells whether all topics took it.
    fn send(&self, run: Option<RunNews>, is_last: bool) -> impl Future<Output = anyhow::Result<()>> + use<> {
        let mut deliveries = Vec::new();
        if let HintTopics(Some((producer, topics))) = &self.topics {
            // Held until the hint is queued, so that hints go in the order of their numbers.
            let mut next = lock(&self.next);
            let json = to_json(&Hint { run, is_last, ..next.clone() });
            next.sequence += 1;
            for topic in topics {
                let record = FutureRecord::<(), _>::to(topic).partition(0).payload(&json);
                deliveries.push((topic.clone(), producer.send_result(record).map_err(|(error, _)| error)));
            }
        }
        async move {
            for (topic, queued) in deliveries {
                let delivered =
                    async { queued?.await?.map(drop).map_err(|(error, _)| anyhow::Error::from(error)) };
                delivered.await.map_err(|error| error.context(topic))?;
            }
            Ok(())
        }
    }

    /// Shows the mirrors that this worker's hints reach them. It never returns.
    pub async fn beat(&self) {
        let mut in_flight = FuturesOrdered::new();
        let mut ticks = tokio::time::interval(Duration::from_secs(BEAT_SECONDS));
        ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        let mut failures = 0u32;
        loop {
            tokio::select! {
                _ = ticks.tick() => in_flight.push_back(self.send(None, false)),
                Some(outcome) = in_flight.next() => match outcome {
                    Ok(()) => failures = 0,
                    Err(error) => {
                        failures = failures.saturating_add(1);
                        if failures == FAILURES_BEFORE_WARNING {
                            warn(error);
                        }
                    }
                },
            }
        }
    }

    /// Only after every task has ended: it spares the mirrors a look at all runs.
    pub async fn say_last(&self) {
        let _ = tokio::time::timeout(LAST_HINT_WAIT, self.send(None, true)).await;
    }
}
