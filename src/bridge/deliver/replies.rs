//! Waits for the outcomes of updates, and writes them to the route's `reply_topic`.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow};
use rdkafka::error::RDKafkaErrorCode;
use rdkafka::message::{Header, OwnedHeaders};
use rdkafka::producer::FutureRecord;
use tokio::sync::Mutex;

use super::attempt::Attempt;
use crate::kafka::{self, Cluster, NewTopic, Producer};
use crate::telemetry::metrics::METRICS;
use crate::telemetry::printable;
use crate::temporal::api::failure::v1::Failure;
use crate::temporal::api::history::v1::history_event::Attributes;
use crate::temporal::api::update::v1::outcome::Value;
use crate::temporal::{CallError, Cause};
use crate::wire::outcome::{Outcome, Status};
use crate::wire::{Source, to_json};

/// A handler that takes longer shows as a hold.
const SLOW_HANDLER: Duration = Duration::from_secs(60);

/// The reply to one update.
pub struct Reply {
    pub attempt: Arc<Attempt>,
    pub update_id: String,
    pub source: Option<Source>,
}

impl Reply {
    /// A failed update and a rejected one give the same answer, but Temporal keeps only the first. Call just after that answer.
    pub async fn was_accepted(&self, run_id: &str) -> Result<bool, CallError> {
        let asked = async {
            let temporal = self.attempt.temporal().await?;
            match temporal.poll_update((&self.attempt.workflow_id, run_id), &self.update_id, false).await {
                Err(error) if error.cause == Cause::NotFound => {
                    Ok(self.outcome_in_history(run_id, 1).await?.is_some())
                }
                polled => polled.map(|_| true),
            }
        };
        asked.await.map_err(|error| {
            Cause::Busy.because(format_args!("cannot tell whether its update was accepted: {error}"))
        })
    }

    /// For an update that a run has accepted.
    pub async fn await_handler(&self, run_id: &str) -> Result<(), CallError> {
        let Attempt { waiting, workflow_id, .. } = &*self.attempt;
        let temporal = self.attempt.patient_temporal().await?;
        let poll = |may_wait| temporal.poll_update((workflow_id, run_id), &self.update_id, may_wait);
        let slow = |_| Cause::SlowHandler.because("the handler of its update is still running");
        let value =
            match tokio::time::timeout(SLOW_HANDLER, waiting.patience.until(poll)).await.map_err(slow)? {
                // Temporal 1.25 says these of a run that has closed, and loses sight of completed updates after an update-with-start.
                Err(error) if matches!(error.cause, Cause::NotFound | Cause::Busy) => {
                    let is_open =
                        temporal.describe(workflow_id, run_id).await?.is_some_and(|run| run.is_open());
                    match self.outcome_in_history(run_id, usize::MAX).await? {
                        Some(value) => value,
                        None if is_open => return Err(Cause::Busy.because(error)),
                        None => {
                            let message =
                            "the update was accepted, and its run ended or was deleted without an outcome"
                                .into();
                            Value::Failure(Failure { message, ..Failure::default() })
                        }
                    }
                }
                value => value?,
            };
        self.write(run_id, value).await
    }

    /// It reads backwards, and no further than the update's acceptance.
    async fn outcome_in_history(&self, run_id: &str, most_pages: usize) -> Result<Option<Value>, CallError> {
        let (temporal, mut token) = (self.attempt.temporal().await?, Vec::new());
        for _ in 0..most_pages {
            let (events, next_token) =
                match temporal.history_backwards(&self.attempt.workflow_id, run_id, token).await {
                    Err(error) if error.cause == Cause::NotFound => break,
                    page => page?,
                };
            for event in events.into_iter().filter_map(|event| event.attributes) {
                match event {
                    Attributes::WorkflowExecutionUpdateCompletedEventAttributes(it)
                        if it.meta.as_ref().is_some_and(|meta| meta.update_id == self.update_id) =>
                    {
                        return Ok(it.outcome.and_then(|outcome| outcome.value));
                    }
                    Attributes::WorkflowExecutionUpdateAcceptedEventAttributes(it)
                        if it.protocol_instance_id == self.update_id =>
                    {
                        return Ok(None);
                    }
                    _ => {}
                }
            }
            token = next_token;
            if token.is_empty() {
                break;
            }
        }
        Ok(None)
    }

    /// For an update that was accepted.
    pub async fn write(&self, run_id: &str, value: Value) -> Result<(), CallError> {
        let (temporal, workflow_id) = (self.attempt.temporal().await?, &self.attempt.workflow_id);
        let outcome = match value {
            Value::Success(_) if self.attempt.route().reply_topic.is_none() => {
                Outcome::new(Status::Completed, workflow_id, run_id)
            }
            Value::Success(result) => temporal.outcome_of_result(workflow_id, run_id, Some(result)).await?,
            Value::Failure(failure) => {
                temporal.outcome_of_failure(Status::Failed, workflow_id, run_id, failure).await?
            }
        };
        match (&self.attempt.route().reply_topic, &outcome.failure) {
            (Some(topic), _) => self.send(topic, &outcome).await?,
            (None, Some(failure)) => self.attempt.warn(
                "update_failed",
                format!("an update of the workflow {workflow_id} has failed, and the route has no reply_topic: {}", printable(&failure.message)),
            ),
            (None, None) => {}
        }
        self.count(if outcome.status == Status::Completed { "completed" } else { "failed" });
        Ok(())
    }

    /// With no `reply_topic` it fails, and the record becomes a dead letter.
    pub async fn reject(&self, run_id: &str, failure: Failure) -> Result<(), CallError> {
        let temporal = self.attempt.temporal().await?;
        let outcome =
            temporal.outcome_of_failure(Status::Rejected, &self.attempt.workflow_id, run_id, failure).await?;
        let Some(topic) = &self.attempt.route().reply_topic else {
            self.count("rejected");
            return Err(Cause::UpdateRejected.because(outcome.failure.map_or(String::new(), |it| it.message)));
        };
        self.send(topic, &outcome).await.inspect(|()| self.count("rejected"))
    }

    fn count(&self, outcome: &str) {
        METRICS.updates.with([&self.attempt.context.name, outcome]).inc();
    }

    async fn send(&self, topic: &str, outcome: &Outcome) -> Result<(), CallError> {
        let (writer, headers) =
            (&self.attempt.waiting.replies, self.source.iter().flat_map(Source::kafka_headers));
        let headers = headers.fold(OwnedHeaders::new(), |all, (key, value)| {
            all.insert(Header { key: &key, value: Some(&value) })
        });
        let mut written = writer.write(topic, outcome, headers.clone()).await;
        if written
            .as_ref()
            .is_err_and(|error| kafka::code_of(error) == Some(RDKafkaErrorCode::MessageSizeTooLarge))
        {
            let why = format!("it is too large for the topic {topic}");
            self.attempt.warn(
                "reply_omitted",
                format!(
                    "a reply of the workflow {} lacks its result: {why}; raise its max.message.bytes",
                    outcome.workflow_id
                ),
            );
            written = writer.write(topic, &outcome.omitting(why), headers).await;
        }
        written.map_err(|error| {
            Cause::Reply.because(format_args!(
                "cannot write its update's reply to {topic}: {}",
                kafka::in_words(&error)
            ))
        })
    }
}

pub struct ReplyWriter {
    cluster: Cluster,
    /// With the topics that are known to exist. Made again after a failure: one that was ever refused may fail for good.
    producer: Mutex<Option<(Producer, BTreeSet<String>)>>,
}

impl ReplyWriter {
    pub fn new(cluster: Cluster) -> Self {
        Self { cluster, producer: Mutex::default() }
    }

    async fn producer_for(&self, topic: &str) -> Result<Producer> {
        let mut made = self.producer.lock().await;
        let (producer, topics) = match &mut *made {
            Some(made) => made,
            none => none.insert((kafka::producer(&self.cluster.settings)?, BTreeSet::new())),
        };
        if !topics.contains(topic) {
            // A broker that creates topics on first use would give this one too small a size limit.
            let (cluster, name) = (self.cluster.clone(), topic.to_owned());
            kafka::blocking(move || cluster.ensure(NewTopic::output(&name))).await?;
            topics.insert(topic.into());
        }
        Ok(producer.clone())
    }

    async fn write(&self, topic: &str, outcome: &Outcome, headers: OwnedHeaders) -> Result<()> {
        let json = to_json(outcome);
        let record = FutureRecord::to(topic).key(&outcome.workflow_id).payload(&json).headers(headers);
        let write = async {
            let Err((error, _)) = self.producer_for(topic).await?.send(record, kafka::TIMEOUT).await else {
                return Ok(());
            };
            let failed = self.producer.lock().await.take();
            // Dropping a producer waits for its thread.
            tokio::task::spawn_blocking(move || drop(failed));
            Err(anyhow!(error))
        };
        // A handover waits for this.
        tokio::time::timeout(kafka::TIMEOUT, write).await.map_err(|_| anyhow!(kafka::Unanswered))?
    }
}
