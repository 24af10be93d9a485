//! A route's thread: it owns the consumer and the core, and hands all that could block to tasks.
//!
//! `reading` feeds the core with records, and `handover` follows the group's assignments.

use std::collections::BTreeMap;
use std::sync::{Arc, mpsc};
use std::thread::Thread;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use futures::FutureExt;
use rdkafka::error::RDKafkaErrorCode;
use rdkafka::{Offset, TopicPartitionList};
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use super::core::{Answer, Call, Commit, Core, LaneId, Order, Settings, Slot};
use super::dead_letters::{Letter, Limit};
use super::handover::{Survey, Surveys};
use super::reading::{Owned, Reading};
use super::report::Report;
use super::{Intake, Plan, caller, lookup};
use crate::kafka::{self, Consumer, LogQueue};
use crate::record::{self, Schema, SchemaId};
use crate::telemetry::now_millis;
use crate::temporal::{CallError, Cause, Waking};

/// The longest sleep, and so the delay of all that has no wake-up of its own.
const TICK: Duration = Duration::from_millis(50);

pub enum Event {
    Answer(LaneId, Result<Answer, CallError>),
    Committed(Commit, Result<(), RDKafkaErrorCode>),
    Surveyed(Result<Survey>),
    Schema(SchemaId, Result<Option<Schema>>),
    /// Each with whether it was written.
    DeadLettered(Vec<(Posted, bool)>),
}

/// A dead letter on its way, and the offset that it holds open.
pub struct Posted {
    pub slot: Slot,
    pub offset: i64,
    pub letter: Letter,
}

impl Posted {
    pub fn footprint(&self) -> usize {
        2 * size_of::<Self>() + self.letter.record.size() + self.letter.refusal.message.len()
    }
}

/// Lets a task wake the route's thread. Each sender has one event open at most, which bounds the queue.
#[derive(Clone)]
pub struct Mailbox(mpsc::Sender<Event>, Thread);

impl Mailbox {
    pub fn send(&self, event: Event) {
        let _ = self.0.send(event);
        self.1.unpark();
    }
}

pub struct Driver {
    pub plan: Arc<Plan>,
    pub consumer: Arc<Consumer>,
    pub log: LogQueue,
    pub core: Core,
    pub intake: Intake,
    pub limit: Limit,
    pub report: Report,
    pub mailbox: Mailbox,
    events: mpsc::Receiver<Event>,
    /// The partitions that the group has given this replica.
    pub owned: BTreeMap<Slot, Owned>,
    pub reading: Reading,
    pub surveys: Surveys,
    /// Dead letters that wait for the write before them. They count against the buffer.
    pub outbox: Vec<Posted>,
    dead_letter_write: Option<AbortOnDropHandle<()>>,
    pub last_commit: Result<(), RDKafkaErrorCode>,
    /// The core's lease holds only while this lasts.
    waking: Waking,
}

impl Driver {
    pub fn new(plan: Arc<Plan>) -> Result<Self> {
        let (sender, events) = mpsc::channel();
        let thread = std::thread::current();
        let mailbox = Mailbox(sender, thread.clone());
        let mut consumer = kafka::route_consumer(&plan.cluster.settings, &plan.group)?;
        consumer.set_nonempty_callback(move || thread.unpark());
        let consumer = Arc::new(consumer);
        let settings = Settings {
            announces_lease: plan.cluster.settings.uses_consumer_protocol(),
            ..Settings::new(&plan.route, kafka::session_timeout(&plan.cluster.settings))
        };
        Ok(Self {
            log: LogQueue::new(consumer.clone()),
            consumer,
            core: Core::new(settings, fastrand::Rng::new(), Instant::now()),
            intake: Intake::new(&plan.name, &plan.route)?,
            limit: Limit::new(&plan.route.dead_letter_limit),
            report: Report::new(&plan.name),
            mailbox,
            events,
            owned: BTreeMap::new(),
            reading: Reading::default(),
            surveys: Surveys::default(),
            outbox: Vec::new(),
            dead_letter_write: None,
            last_commit: Ok(()),
            waking: Waking::current(),
            plan,
        })
    }

    pub fn run(mut self, stop: &CancellationToken) -> Result<()> {
        self.plan.component.set_ready(false);
        self.subscribe()?;
        let outcome = self.serve(stop);
        self.plan.component.set_ready(false);
        self.leave();
        outcome
    }

    fn serve(&mut self, stop: &CancellationToken) -> Result<()> {
        let mut tick_at = Instant::now();
        while !stop.is_cancelled() && !self.has_replayed_all() {
            let has_more = self.read()?;
            self.follow_rebalances()?;
            if Instant::now() >= tick_at {
                tick_at = Instant::now() + TICK;
                self.tend_partitions();
                self.survey()?;
                self.report.post_if_due(&mut self.core, &self.owned, &self.plan.component);
            }
            self.pump(true);
            if !has_more {
                self.sleep();
            }
        }
        Ok(())
    }

    pub fn sleep(&self) {
        let until_due = self.core.next_wake().map_or(TICK, |at| at.saturating_duration_since(Instant::now()));
        std::thread::park_timeout(until_due.min(TICK));
    }

    /// Takes in what tasks have finished, and starts all that is due.
    pub fn pump(&mut self, may_commit: bool) {
        let waking = Waking::current();
        if waking != self.waking {
            self.waking = waking;
            self.core.void_lease(Instant::now());
        }
        while let Ok(event) = self.events.try_recv() {
            self.handle(event);
        }
        let (now, wall_millis) = (Instant::now(), now_millis());
        while let Some(Order { lane, destination, call }) = self.core.poll_order(now, wall_millis) {
            let plan = self.plan.clone();
            let pending = match call {
                Call::Signal(signal) => {
                    caller::signal(plan, self.report.meters.clone(), &destination, signal, self.waking)
                }
                Call::Measure => caller::measure(plan, destination).boxed(),
                Call::Lookup { epochs, since } => async move {
                    lookup::last_offsets(&plan.temporal, &destination.workflow_id, epochs, since)
                        .await
                        .map(Answer::Found)
                }
                .boxed(),
                Call::Bury { slot, offset, item } => {
                    match self.owned.get(&slot).filter(|_| self.limit.admit()) {
                        Some(owned) => {
                            let refusal = record::Cause::TooLarge.because(format!(
                                "Temporal refuses the item of {} bytes, or a search attribute made from it, as over a payload limit",
                                item.len()
                            ));
                            self.report.dead_letter(&owned.partition, offset, &refusal);
                            caller::bury(plan, owned.partition.clone(), offset, item.to_vec(), refusal)
                                .boxed()
                        }
                        None => std::future::ready(Err(Cause::Rejected.because(
                            "a record is too large for Temporal, and dead letters are at their limit",
                        )))
                        .boxed(),
                    }
                }
            };
            let mailbox = self.mailbox.clone();
            tokio::spawn(async move { mailbox.send(Event::Answer(lane, pending.await)) });
        }
        if may_commit && let Some(commit) = self.core.poll_commit(now, wall_millis) {
            self.commit(commit);
        }
        if self.dead_letter_write.is_none() && !self.outbox.is_empty() {
            let (posted, plan, mailbox) =
                (std::mem::take(&mut self.outbox), self.plan.clone(), self.mailbox.clone());
            self.dead_letter_write = Some(AbortOnDropHandle::new(tokio::spawn(async move {
                let written =
                    plan.dead_letters.write(posted.iter().map(|posted| &posted.letter).collect()).await;
                mailbox.send(Event::DeadLettered(posted.into_iter().zip(written).collect()));
            })));
        }
    }

    pub fn is_writing_dead_letters(&self) -> bool {
        self.dead_letter_write.is_some()
    }

    pub fn commit(&mut self, commit: Commit) {
        let mut offsets = TopicPartitionList::new();
        for (owned, note) in
            commit.notes.iter().filter_map(|(slot, note)| Some((self.owned.get(slot)?, note)))
        {
            let mut element = offsets.add_partition(&owned.partition.topic, owned.partition.index);
            let _ = element.set_offset(Offset::Offset(note.offset));
            element.set_metadata(String::from_utf8_lossy(&crate::wire::to_json(note)));
        }
        let (consumer, mailbox) = (self.consumer.clone(), self.mailbox.clone());
        tokio::task::spawn_blocking(move || {
            let outcome = kafka::commit(&consumer, &offsets);
            // The route's thread must hold the last reference, since dropping it is what leaves the group.
            drop(consumer);
            mailbox.send(Event::Committed(commit, outcome));
        });
    }

    fn handle(&mut self, event: Event) {
        let now = Instant::now();
        match event {
            Event::Answer(lane, answer) => {
                let answer = answer.unwrap_or_else(|error| {
                    self.report.call_error(&error);
                    Answer::Failed(error)
                });
                self.core.handle_answer(lane, answer, now);
            }
            Event::Committed(commit, outcome) => {
                self.core.handle_commit(commit, outcome.is_ok(), now);
                self.last_commit = outcome;
                use RDKafkaErrorCode::{
                    AssignmentLost, FencedMemberEpoch, IllegalGeneration, RebalanceInProgress,
                    StaleMemberEpoch, UnknownMemberId,
                };
                match outcome {
                    Ok(()) => self.plan.component.clear("commit"),
                    Err(RebalanceInProgress | IllegalGeneration | UnknownMemberId | AssignmentLost) => {}
                    Err(FencedMemberEpoch | StaleMemberEpoch) => {}
                    Err(code) => {
                        let error =
                            anyhow!(code).context("cannot commit offsets, and sends nothing until it can");
                        kafka::report(&self.plan.component, "commit", &error);
                    }
                }
            }
            Event::Surveyed(survey) => self.surveys.finish(survey),
            Event::Schema(id, fetched) => self.handle_schema(id, fetched),
            Event::DeadLettered(posted) => {
                self.dead_letter_write = None;
                for (posted, is_written) in posted {
                    if !is_written && self.owned.contains_key(&posted.slot) {
                        self.outbox.push(posted);
                        continue;
                    }
                    self.core.end_dead_letter(posted.slot, posted.offset, posted.footprint());
                    if is_written {
                        let Letter { record, refusal } = &posted.letter;
                        self.report.dead_letter(&record.partition, record.offset, refusal);
                    }
                }
                if self.outbox.is_empty() {
                    self.plan.component.clear("dead_letter_write");
                }
                self.core.wake_blocked(now);
            }
        }
    }
}
