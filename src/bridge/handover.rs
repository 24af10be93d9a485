//! Takes partitions over and hands them on, and notices when their logs change under the consumer.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use rdkafka::consumer::Consumer as _;
use rdkafka::{Offset, TopicPartitionList};

use super::core::{Basis, Claim, LogId, Slot, Verdict, ids_differ};
use super::driver::{Driver, Event};
use super::reading::Owned;
use super::{Plan, Source};
use crate::kafka::{self, Bounds, Consumer, NewTopic, Partition, Rebalance, TopicInfo, list};
use crate::telemetry::now_millis;

const SURVEY_INTERVAL: Duration = Duration::from_secs(2);
/// The whole group waits while a member drains partitions that it is losing.
const LONGEST_REVOKE_DRAIN: Duration = Duration::from_secs(3);
const FINAL_COMMIT_TRIES: usize = 3;

/// What Kafka says of the route's topics and of this replica's partitions.
pub struct Survey {
    /// Asked for only where a partition is not claimed yet.
    cluster_id: String,
    topics: HashMap<String, TopicInfo>,
    partitions: Vec<Surveyed>,
}

struct Surveyed {
    slot: Slot,
    bounds: Bounds,
    /// The next offset to read when the survey began. None for a partition that is not claimed yet.
    next: Option<i64>,
    committed: Option<(i64, String)>,
}

#[derive(Default)]
pub struct Surveys {
    in_flight: bool,
    finished: Option<Result<Survey>>,
    /// None for at once.
    due_at: Option<Instant>,
    /// The consumer has stopped fetching some partition, and does not say which.
    out_of_range: bool,
    joined: bool,
    missed_a_topic: bool,
    slots_made: Slot,
    total_partitions: usize,
}

impl Surveys {
    pub fn finish(&mut self, survey: Result<Survey>) {
        self.finished = Some(survey);
    }

    pub fn note_out_of_range(&mut self) {
        (self.out_of_range, self.due_at) = (true, None);
    }
}

fn take_survey(
    plan: &Plan,
    consumer: Option<&Consumer>,
    mut asked: Vec<(Slot, Partition, Option<i64>)>,
) -> Result<Survey> {
    let mut topics = HashMap::new();
    for topic in &plan.topics {
        topics.extend(plan.cluster.describe(topic)?.map(|info| (topic.clone(), info)));
    }
    // A partition with no leader would fail the question for all.
    asked.retain(|(_, partition, _)| {
        topics.get(&partition.topic).is_some_and(|info| info.led.contains(&partition.index))
    });
    let unclaimed =
        list(asked.iter().filter(|(_, _, next)| next.is_none()).map(|(_, partition, _)| partition));
    let cluster_id = if unclaimed.count() > 0 { plan.cluster.info()?.id } else { String::new() };
    let commits = match consumer.filter(|_| unclaimed.count() > 0) {
        Some(consumer) => consumer
            .committed_offsets(unclaimed, kafka::TIMEOUT)
            .context("cannot fetch the group's offsets")?,
        None => unclaimed,
    };
    // Bounds are read after commits, so that a commit past the end really means a shorter log.
    let bounds =
        plan.cluster.bounds(&asked.iter().map(|(_, partition, _)| partition.clone()).collect::<Vec<_>>())?;
    let mut partitions = Vec::new();
    for ((slot, partition, next), bounds) in asked.into_iter().zip(bounds) {
        let commit = commits.find_partition(&partition.topic, partition.index);
        commit
            .iter()
            .try_for_each(|commit| commit.error())
            .with_context(|| format!("cannot fetch the group's offset of {partition}"))?;
        let committed = commit.and_then(|commit| {
            Some((commit.offset().to_raw().filter(|offset| *offset >= 0)?, commit.metadata().to_owned()))
        });
        partitions.push(Surveyed { slot, bounds, next, committed });
    }
    Ok(Survey { cluster_id, topics, partitions })
}

impl Driver {
    pub fn follow_rebalances(&mut self) -> Result<()> {
        while let Some(rebalance) = self.consumer.context().next_rebalance() {
            match rebalance {
                Rebalance::Assigned(partitions) => {
                    // Fetching starts once a survey has said where.
                    self.consumer.incremental_assign(&TopicPartitionList::new())?;
                    self.adopt(partitions, false);
                }
                Rebalance::Revoked(partitions) => {
                    let slots: Vec<Slot> = self
                        .owned
                        .iter()
                        .filter(|(_, owned)| partitions.contains(&owned.partition))
                        .map(|(slot, _)| *slot)
                        .collect();
                    let drain =
                        (!self.consumer.assignment_lost()).then(|| self.plan.drain.min(LONGEST_REVOKE_DRAIN));
                    tracing::info!(
                        route = self.plan.name,
                        partitions = slots.len(),
                        lost = drain.is_none(),
                        "giving up partitions"
                    );
                    self.hand_over(&slots, drain);
                    self.disown(&slots)?;
                }
            }
        }
        Ok(())
    }

    pub fn subscribe(&self) -> Result<()> {
        Ok(self.consumer.subscribe(&self.plan.topics.iter().map(String::as_str).collect::<Vec<_>>())?)
    }

    fn adopt(&mut self, partitions: Vec<Partition>, reuses_offsets: bool) {
        for partition in partitions {
            self.surveys.slots_made += 1;
            self.owned.insert(self.surveys.slots_made, Owned::new(partition, reuses_offsets));
        }
        self.surveys.due_at = None;
    }

    /// Stops fetching. During a revocation this also tells the group that it may go on.
    fn disown(&mut self, slots: &[Slot]) -> Result<Vec<Partition>> {
        let gone: Vec<Owned> = slots.iter().filter_map(|slot| self.owned.remove(slot)).collect();
        self.consumer.incremental_unassign(&list(
            gone.iter().filter(|owned| owned.epoch.is_some()).map(|owned| &owned.partition),
        ))?;
        self.share_rate();
        Ok(gone.into_iter().map(|owned| owned.partition).collect())
    }

    fn share_rate(&mut self) {
        let whole = self.plan.route.workflow_has_one_partition()
            || matches!(self.plan.source, Source::DeadLetters(_));
        if !whole && !self.owned.is_empty() {
            self.core.set_share(self.owned.len() as f64 / self.surveys.total_partitions.max(1) as f64);
        }
    }

    fn pump_while(&mut self, may_commit: bool, goes_on: impl Fn(&Self) -> bool) {
        self.pump(may_commit);
        while goes_on(self) {
            self.sleep();
            self.pump(may_commit);
        }
    }

    /// Sends what it can in `drain`, and commits. With no `drain` the partitions are lost, and it does neither.
    fn hand_over(&mut self, slots: &[Slot], drain: Option<Duration>) {
        if let Some(drain) = drain {
            let deadline = Instant::now() + drain;
            self.core.drain(slots, Instant::now());
            self.pump_while(true, |driver| {
                Instant::now() < deadline
                    && (driver.core.is_draining(slots) || driver.is_writing_dead_letters())
            });
        }
        self.core.abandon(slots, Instant::now());
        // A call or commit that landed after the next owner began would undo its work.
        self.pump_while(false, |driver| driver.core.is_calling(slots) || driver.core.is_committing());
        for _ in 0..drain.map_or(0, |_| FINAL_COMMIT_TRIES) {
            let Some(commit) = self.core.begin_commit(slots, Instant::now(), now_millis()) else { break };
            self.commit(commit);
            self.pump_while(false, |driver| driver.core.is_committing());
            match self.last_commit {
                Ok(()) => break,
                Err(code) => tracing::warn!(
                    route = self.plan.name,
                    "the last commit failed, so the next owner will check Temporal's histories: {code}"
                ),
            }
        }
        self.core.release(slots);
    }

    /// Hands every partition over and leaves the group.
    pub fn leave(mut self) {
        let slots: Vec<Slot> = self.owned.keys().copied().collect();
        self.hand_over(&slots, (!self.consumer.assignment_lost()).then_some(self.plan.drain));
        self.report.post(&mut self.core, &self.owned, &self.plan.component);
        self.report.withdraw_problems(&self.plan.component);
        self.consumer.context().begin_closing();
        if let Err(error) = self.follow_rebalances() {
            tracing::warn!(route = self.plan.name, "cannot answer the group's last rebalance: {error:#}");
        }
    }

    /// Acts on a finished survey, and starts the next when it is due.
    pub fn survey(&mut self) -> Result<()> {
        if let Some(survey) = self.surveys.finished.take() {
            self.surveys.in_flight = false;
            let is_reported = survey.as_ref().is_err_and(anyhow::Error::is::<kafka::Unanswered>);
            if !is_reported && let Some(survey) = kafka::track(&self.plan.component, "offsets", survey) {
                self.apply(survey)?;
            }
        }
        if self.surveys.in_flight || self.surveys.due_at.is_some_and(|at| Instant::now() < at) {
            return Ok(());
        }
        (self.surveys.in_flight, self.surveys.due_at) = (true, Some(Instant::now() + SURVEY_INTERVAL));
        let next = |slot| self.core.ledger(slot).map(|ledger| ledger.next);
        let asked: Vec<_> =
            self.owned.iter().map(|(slot, owned)| (*slot, owned.partition.clone(), next(*slot))).collect();
        // The consumer leaves its group when its last reference drops, so it is lent only when needed.
        let consumer = asked.iter().any(|(_, _, next)| next.is_none()).then(|| self.consumer.clone());
        let (plan, mailbox, is_first) =
            (self.plan.clone(), self.mailbox.clone(), self.surveys.total_partitions == 0);
        if self.owned.values().any(|owned| owned.end.wants_second_opinion()) {
            plan.cluster.turn_to_next_broker();
        }
        tokio::task::spawn_blocking(move || {
            let survey = take_survey(&plan, consumer.as_deref(), asked);
            drop(consumer);
            // Only so that it is there to be watched. The writer reports a failure when that matters.
            if is_first
                && survey.is_ok()
                && let Err(error) = plan.cluster.ensure(NewTopic::output(&plan.dead_letters.topic))
            {
                tracing::warn!(route = plan.name, "{error:#}");
            }
            mailbox.send(Event::Surveyed(survey));
        });
        Ok(())
    }

    fn apply(&mut self, survey: Survey) -> Result<()> {
        let missing = self.plan.topics.iter().find(|topic| !survey.topics.contains_key(*topic));
        self.plan.component.track(
            "topic_missing",
            missing.map_or(Ok(()), |topic| Err(anyhow!("the topic {topic} does not exist"))),
        );
        let is_back = self.surveys.missed_a_topic && missing.is_none();
        self.surveys.missed_a_topic = missing.is_some();
        // librdkafka never assigns a topic that was missing just while it worked out the assignment.
        if is_back && self.owned.is_empty() {
            self.consumer.unsubscribe();
            self.subscribe()?;
        }
        if !self.surveys.joined && kafka::has_joined(&self.consumer) {
            self.surveys.joined = true;
            self.plan.component.clear("group");
        }
        self.plan.component.set_ready(self.surveys.joined);
        self.surveys.total_partitions = survey.topics.values().map(|info| info.partitions).sum();
        self.share_rate();
        let out_of_range = std::mem::take(&mut self.surveys.out_of_range);
        let (mut starts, mut replaced) = (Vec::new(), Vec::new());
        for Surveyed { slot, bounds, next, committed } in survey.partitions {
            let Some(owned) = self.owned.get_mut(&slot) else { continue };
            let Some(topic) = survey.topics.get(&owned.partition.topic) else { continue };
            let reached = next.or(committed.as_ref().map(|(offset, _)| *offset)).unwrap_or(0);
            let verdict = owned.end.hear(bounds.high, reached, Instant::now());
            self.core.refine_claim(slot, &topic.id, owned.end.proven());
            let Some(ledger) = self.core.ledger(slot) else {
                let log = LogId { cluster_id: survey.cluster_id.clone(), topic_id: topic.id.clone() };
                starts.extend(self.claim(slot, committed, log, bounds, verdict).map(|start| (slot, start)));
                continue;
            };
            // A fetch that is out of range is a second witness, and a shorter log may soon grow again.
            let is_cut_short = verdict == Verdict::CutShort || (verdict == Verdict::Doubtful && out_of_range);
            if is_cut_short || ids_differ(&ledger.claim.log.topic_id, &topic.id) {
                tracing::error!(route = self.plan.name, partition = %owned.partition, "the log was recreated or cut short; reading it under a new epoch");
                replaced.push(slot);
            } else if out_of_range {
                let start = ledger.next.max(bounds.low);
                self.report.lost(&owned.partition, ledger.next..start);
                self.core.advance(slot, start);
                self.consumer.incremental_unassign(&list([&owned.partition]))?;
                owned.waiting.clear();
                starts.push((slot, start));
            }
        }
        self.fetch_from(&starts)?;
        if !replaced.is_empty() {
            self.hand_over(&replaced, None);
            let partitions = self.disown(&replaced)?;
            self.adopt(partitions, true);
        }
        Ok(())
    }

    /// Returns where to fetch from. None while the group's offset is past an end that is not proven.
    fn claim(
        &mut self,
        slot: Slot,
        committed: Option<(i64, String)>,
        log: LogId,
        bounds: Bounds,
        verdict: Verdict,
    ) -> Option<i64> {
        let owned = self.owned.get_mut(&slot)?;
        let epoch = &uuid::Uuid::new_v4().simple().to_string()[20..];
        let mut claim =
            Claim::new(committed.as_ref().map(|(offset, note)| (*offset, note.as_str())), log, bounds, epoch);
        if owned.reuses_offsets {
            claim.epoch = epoch.into();
            claim.suspect_until = 0;
        } else if claim.basis == Basis::PastEnd && verdict != Verdict::CutShort {
            return None;
        }
        let (route, partition, start) = (&self.plan.name, &owned.partition, claim.start);
        match claim.basis {
            Basis::Recreated | Basis::PastEnd => {
                tracing::warn!(route, %partition, "the group's offset is not of this log; reading it from its start");
            }
            Basis::Translated => {
                tracing::warn!(route, %partition, "the group's offset was copied from another topic; going on from it, with no replay filter");
            }
            Basis::NoOffset | Basis::Offset => {}
        }
        let to_check = (claim.suspect_until.min(bounds.high) - start).max(0);
        tracing::info!(route, %partition, offset = start, to_check, "reading");
        self.report.lost(partition, claim.lost.clone());
        owned.epoch = Some(claim.epoch.clone());
        self.core.assign(slot, claim, Instant::now());
        Some(start)
    }

    fn fetch_from(&mut self, starts: &[(Slot, i64)]) -> Result<()> {
        let mut list = TopicPartitionList::new();
        for (slot, start) in starts {
            let Some(owned) = self.owned.get_mut(slot) else { continue };
            list.add_partition_offset(&owned.partition.topic, owned.partition.index, Offset::Offset(*start))?;
            owned.paused = false;
        }
        if list.count() > 0 {
            // librdkafka remembers a pause from an earlier assignment.
            self.consumer.resume(&list)?;
            self.consumer.incremental_assign(&list)?;
        }
        Ok(())
    }
}
