//! Waits for a standalone activity to end, and makes dead letters of what it gives up.
//!
//! The run has its own input, so whoever owns the partition by then can do that.

use std::sync::{Arc, Weak};
use std::time::Duration;

use anyhow::Context;

use super::{activity_of, count};
use crate::bridge::core::{Answer, Part, PartitionId};
use crate::bridge::deliver::attempt::Attempt;
use crate::bridge::deliver::request::RequestSource;
use crate::dead_letters::{Letter, Original, Writer, of_failed_batch};
use crate::kafka::{self, OwnedRecord, Partition};
use crate::record::DlqCause;
use crate::telemetry::printable;
use crate::temporal::api::failure::v1::Failure;
use crate::temporal::{CallError, Cause};
use crate::wire::outcome::Status;
use crate::wire::{Batch, Item};

/// An activity that is open for longer than this and than one attempt's timeout shows as a hold.
const SLOW_ACTIVITY: Duration = Duration::from_secs(60);
const LETTERS_AT_ONCE: usize = 500;
const RETRY_PAUSE: Duration = Duration::from_secs(1);

/// One partition's records in one run. `offset` is their last.
pub struct Awaited {
    attempt: Arc<Attempt>,
    run_id: Box<str>,
    partition_id: PartitionId,
    partition: Option<Partition>,
    tenure: Weak<()>,
    epoch: Arc<str>,
    offset: i64,
    task_queue: String,
}

impl Awaited {
    pub fn new(source: &RequestSource, run_id: Box<str>, attempt: Arc<Attempt>) -> Self {
        let (Part { partition, first, .. }, opening) = (&source.outgoing.chunk.parts[0], source.opening());
        Self {
            attempt,
            run_id,
            partition_id: *partition,
            partition: source.assignment.partition(*partition).cloned(),
            tenure: source.assignment.tenure(*partition),
            epoch: source.outgoing.positions[0].epoch.clone(),
            offset: *first,
            task_queue: opening.activity_queue.as_ref().unwrap_or(&opening.task_queue).clone(),
        }
    }

    pub async fn end(self) -> Result<Answer, CallError> {
        let Attempt { waiting, workflow_id: id, .. } = &*self.attempt;
        let temporal = self.attempt.patient_temporal().await?;
        let poll = async |may_wait| match self.is_owned() {
            true => temporal.activity_outcome(id, &self.run_id, may_wait).await,
            false => Ok(Some(Ok(()))),
        };
        let slow = |_| {
            let queue = &self.task_queue;
            Cause::SlowHandler.because(format_args!("its standalone activity is still open; is it being retried, or does no worker poll the task queue {queue}?"))
        };
        let longest = SLOW_ACTIVITY.max(activity_of(self.attempt.route()).timeout.0);
        match tokio::time::timeout(longest, waiting.patience.until(poll)).await.map_err(slow)? {
            // The partition's next owner waits for it too.
            _ if !self.is_owned() => {}
            Ok(Ok(())) => count(&self.attempt, "completed"),
            Ok(Err(failure)) => Box::pin(self.give_up(*failure)).await?,
            Err(error) if error.cause == Cause::NotFound => self.warn_of_deletion().await?,
            Err(error) => return Err(error),
        }
        Ok(Answer::Replied(self.partition_id, self.offset))
    }

    fn is_owned(&self) -> bool {
        self.tenure.strong_count() > 0
    }

    /// A standby cluster forwards the start, and may not have heard of it yet.
    async fn warn_of_deletion(&self) -> Result<(), CallError> {
        self.attempt.temporal().await?.require_current_histories().await?;
        let id = &self.attempt.workflow_id;
        let why = format!(
            "the standalone activity {id} was deleted before weir saw how it ended; `weir redeliver` can send its records again"
        );
        self.attempt.warn("activity_deleted", why);
        Ok(())
    }

    async fn give_up(&self, failure: Failure) -> Result<(), CallError> {
        let (Attempt { waiting, workflow_id: id, context, .. }, route) =
            (&*self.attempt, self.attempt.route());
        let temporal = self.attempt.temporal().await?;
        let (Some(run), Some(partition)) =
            (temporal.describe_activity(id, &self.run_id, true).await?, &self.partition)
        else {
            return self.warn_of_deletion().await;
        };
        let outcome = temporal.outcome_of_failure(Status::Failed, id, &self.run_id, failure).await?;
        let messages =
            std::iter::successors(outcome.failure.as_ref(), |it| it.cause.as_deref()).map(|it| &*it.message);
        let error = Vec::from_iter(messages).join(": ");
        let input = temporal.plain(run.input).await?.pop().unwrap_or_default().data;
        let (writer, mut letters) = if route.sends_batches() {
            let unreadable = |error| {
                Cause::Rejected.because(format_args!(
                    "its activity has failed, and the batch cannot be read back: {error}"
                ))
            };
            let Batch::<Item> { batch_id, mut items, .. } =
                serde_json::from_slice(&input).map_err(unreadable)?;
            items.retain(|item| {
                context.reads_dead_letters()
                    || (item.partition == partition.index && item.topic == partition.topic)
            });
            (&waiting.item_letters, of_failed_batch(items, id, &batch_id, &error))
        } else {
            let refusal = DlqCause::ActivityFailed.because(format!("the activity {id} gave it up: {error}"));
            let record = OwnedRecord::stand_in(partition.clone(), self.offset, input);
            let original =
                if context.reads_dead_letters() { Original::InDeadLetter } else { Original::AtOffset };
            let workflow_id = route.split.as_ref().map(|_| id.to_string());
            (
                &waiting.record_letters,
                vec![Letter { original, workflow_id, ..Letter::new(record, refusal, None) }.into()],
            )
        };
        // A next owner skips the record whose position a letter has, and so never looks at this run. That letter goes last.
        let mut last = Vec::from_iter(letters.pop());
        for letter in last.iter_mut().filter(|_| route.split.is_none()) {
            Arc::make_mut(letter).position = Some((self.epoch.clone(), self.offset));
        }
        for some in letters.chunks(LETTERS_AT_ONCE).chain([&last[..]]) {
            self.write(writer, some.into()).await;
        }
        count(&self.attempt, "failed");
        if route.sends_batches() {
            let (cause, records) = (DlqCause::ActivityFailed.label(), letters.len() + last.len());
            tracing::warn!(
                route = context.name,
                activity_id = printable(id),
                cause,
                "dead letters: the activity gave up a batch of {records} records: {}",
                printable(&error)
            );
        }
        Ok(())
    }

    /// It tries for as long as the partition is this replica's. To begin again would write the others twice.
    async fn write(&self, writer: &Writer, mut letters: Vec<Arc<Letter>>) {
        while !letters.is_empty() && self.is_owned() {
            let (written, outcome) = writer.write(letters.clone()).await;
            let mut written = written.into_iter();
            letters.retain(|_| written.next() != Some(true));
            let outcome = outcome.context("a group waits for the dead letters of its activity");
            if kafka::track(&self.attempt.context.component, "dead_letter_write", outcome).is_none() {
                tokio::time::sleep(RETRY_PAUSE).await;
            }
        }
    }
}
