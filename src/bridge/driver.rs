//! A route's thread: one loop that passes events between the core and the parts that do its I/O.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use tokio_util::sync::CancellationToken;

use super::consume::{Assignment, Checked, Commits, Fetcher, OffsetChecks, Refetcher, orders};
use super::core::{Commit, Core, Io, LogFate, LogFinding, PartitionId, exchange, ids_differ, turn};
use super::deliver::{Caller, case_settings};
use super::prepare::{Intake, Sorter, Version};
use super::report::{Report, log_orders};
use super::route_context::RouteContext;
use crate::kafka::{self, Partition, Rebalance};
use crate::now::Now;

/// The longest sleep, and so the delay of all that has no wake-up of its own.
const TICK: Duration = Duration::from_millis(50);
/// The whole group waits while a member drains partitions that it is losing.
const LONGEST_REVOKE_DRAIN: Duration = Duration::from_secs(3);

pub struct Driver {
    context: Arc<RouteContext>,
    core: Core,
    fetcher: Fetcher,
    refetcher: Refetcher,
    assignment: Assignment,
    offset_checks: OffsetChecks,
    sorter: Sorter,
    caller: Caller,
    commits: Commits,
    report: Report,
    tick_at: Instant,
    /// Of all the route's topics.
    total_partitions: usize,
    /// Under some earlier rules, other replicas may signal the same workflows.
    shared_rate_earlier: bool,
}

impl Io for Driver {
    fn now(&self) -> Now {
        Now::read()
    }

    fn core(&mut self) -> &mut Core {
        &mut self.core
    }

    fn fetch(&mut self) -> Result<bool> {
        self.fetcher.fetch(&mut self.assignment, &mut self.sorter, &mut self.core)
    }

    fn refetch(&mut self) -> bool {
        self.refetcher.fetch(&self.assignment, &mut self.sorter, &mut self.core)
    }

    fn follow_partitions(&mut self) -> Result<()> {
        self.follow_rebalances()?;
        if Instant::now() >= self.tick_at {
            self.tick_at = Instant::now() + TICK;
            self.tick()?;
        }
        Ok(())
    }

    fn take_answers(&mut self) {
        self.caller.void_lease_after_freeze(&mut self.core);
        self.caller.take_answers(&mut self.core);
        self.commits.take_answer(&mut self.core);
        self.sorter.poll(&mut self.core);
    }

    fn begin_due_calls(&mut self) {
        self.caller.begin_due_calls(&mut self.core, &self.assignment, &mut self.sorter.dead_letters);
        self.caller.follow_runs(&mut self.core);
    }

    fn begin_commit(&mut self, commit: Commit) {
        self.commits.begin(commit, &self.assignment);
    }
}

impl Driver {
    pub fn new(context: Arc<RouteContext>) -> Result<Self> {
        let thread = std::thread::current();
        let mut consumer = kafka::route_consumer(
            &context.cluster.settings,
            &context.group,
            context.prefetch(context.cluster.broker_count()),
        )?;
        consumer.set_nonempty_callback(move || thread.unpark());
        let (consumer, sorter) = (Arc::new(consumer), Sorter::new(context.clone())?);
        Ok(Self {
            core: Core::new(context.settings.clone(), fastrand::Rng::new(), Instant::now()),
            fetcher: Fetcher::new(consumer.clone(), &context.component),
            refetcher: Refetcher::new(context.clone()),
            assignment: Assignment::new(consumer.clone(), &context),
            offset_checks: OffsetChecks::new(context.clone(), consumer.clone()),
            caller: Caller::new(context.clone(), &sorter.dead_letters),
            sorter,
            commits: Commits::new(consumer, context.clone()),
            report: Report::new(&context),
            tick_at: Instant::now(),
            total_partitions: 0,
            shared_rate_earlier: false,
            context,
        })
    }

    pub fn run(mut self, stop: &CancellationToken) -> Result<()> {
        self.assignment.subscribe()?;
        let outcome = self.serve(stop);
        self.report.tell_leaving();
        self.leave();
        outcome
    }

    fn serve(&mut self, stop: &CancellationToken) -> Result<()> {
        while !stop.is_cancelled() && !self.is_finished() {
            if !turn(self)? {
                self.sleep();
            }
        }
        Ok(())
    }

    fn is_finished(&self) -> bool {
        let watermark = |partition: &Partition| {
            let id = self.assignment.partition_id(&partition.topic, partition.index)?;
            Some(self.core.state_of(id).map_or(-1, |state| state.watermark.offset()))
        };
        self.context.replay.as_ref().is_some_and(|replay| replay.is_finished(watermark))
    }

    fn tick(&mut self) -> Result<()> {
        if let Some(latest) = &self.context.latest {
            self.core.resize_buffer(latest.borrow().buffer_share());
        }
        self.fetcher.tick(&mut self.assignment, &mut self.sorter, &mut self.core);
        self.refetcher.tick();
        if self.fetcher.take_out_of_range() {
            self.offset_checks.handle_out_of_range();
        }
        if let Some(checked) = self.offset_checks.take_answer() {
            self.handle_offsets(checked)?;
        }
        self.begin_next_rounds()?;
        self.assignment.fill_vacancies()?;
        self.offset_checks.ask_if_due(&self.assignment, &self.core);
        if self.report.is_due() {
            self.post_report();
        }
        Ok(())
    }

    fn post_report(&mut self) {
        if self.assignment.len() == 0 {
            self.commits.forget_failure();
        }
        self.report.tell_committing(!self.commits.has_lasting_failure());
        self.report.post(&mut self.core, &self.assignment, &self.fetcher, &mut self.sorter);
    }

    fn sleep(&self) {
        let until_due = self.core.next_wake().map_or(TICK, |at| at.saturating_duration_since(Instant::now()));
        std::thread::park_timeout(until_due.min(TICK));
    }

    fn handle_offsets(&mut self, checked: Checked) -> Result<()> {
        self.report.tell_topics(&checked.topics, checked.missing_topics.first().map(String::as_str));
        let exists = |topic| checked.topics.contains(topic) && !checked.missing_topics.contains(topic);
        let deleted =
            Vec::from_iter(self.assignment.iter().filter(|(_, it)| !exists(&it.topic)).map(|it| it.0));
        if !deleted.is_empty() {
            self.core.end_logs(&deleted, Instant::now());
        }
        let has_no_topic = checked.topics.is_empty();
        self.assignment.handle_topics(checked.topics)?;
        if self.assignment.has_joined() || has_no_topic {
            self.report.tell_joined();
        }
        self.total_partitions = checked.total_partitions;
        checked.versions.iter().try_for_each(|version| self.learn_rules(version))?;
        if let Some(book) = &checked.orders {
            let orders = orders::for_core(book, &checked.partitions, &self.assignment, self.core.orders());
            log_orders(&self.context.name, self.core.orders(), &orders);
            self.core.handle_orders(orders, Instant::now());
        }
        let mut held = Vec::new();
        let mut starts = Vec::new();
        let mut replaced = Vec::new();
        for (id, offsets) in checked.partitions {
            let Some(partition) = self.assignment.partition(id) else { continue };
            let lag = offsets
                .committed
                .as_ref()
                .map_or(0, |(offset, _)| offsets.bounds.high.saturating_sub(*offset));
            let finding = self.core.handle_offsets(id, offsets, Instant::now());
            self.report.tell_finding(partition, &finding, self.core.log_bounds(id).high);
            match finding {
                LogFinding::Unchanged | LogFinding::Lost(_) => {}
                LogFinding::Positioned(resume) => starts.push((id, resume.fetch_from.offset)),
                LogFinding::Held(obstacle) => held.push((partition.clone(), obstacle, lag.max(0))),
                LogFinding::Restart { start, .. } => {
                    self.fetcher.forget(id);
                    starts.push((id, start));
                }
                LogFinding::Replaced => replaced.push(id),
            }
        }
        self.report.tell_held(&held, &checked.missing_versions);
        self.share_rate();
        self.assignment.fetch_from(&starts)?;
        if !replaced.is_empty() {
            self.begin_again(&replaced)?;
        }
        Ok(())
    }

    /// For partitions whose logs were recreated, or cut short at an offset.
    fn begin_again(&mut self, ids: &[PartitionId]) -> Result<()> {
        // A commit meanwhile could pass new records of a log that was cut short. One of another topic ID cannot.
        let is_deleted =
            |id: &PartitionId| self.core.state_of(*id).is_some_and(|it| it.fate == LogFate::Deleted);
        let drain = ids.iter().all(is_deleted).then_some(self.context.drain.min(LONGEST_REVOKE_DRAIN));
        self.hand_over(ids, drain, false);
        let partitions = self.give_up(ids)?;
        self.adopt(partitions, true);
        Ok(())
    }

    /// A partition's next owner reads what its last one left, and so does this one.
    fn begin_next_rounds(&mut self) -> Result<()> {
        let ids = self.core.finished_rounds();
        if !ids.is_empty() && !self.assignment.is_lost() {
            self.hand_over(&ids, Some(self.context.drain.min(LONGEST_REVOKE_DRAIN)), true);
            let partitions = self.give_up(&ids)?;
            self.adopt(partitions, false);
        }
        Ok(())
    }

    fn learn_rules(&mut self, version: &Arc<Version>) -> Result<()> {
        let Version { id, route_name, route } = &**version;
        let mut cases = case_settings(route);
        if self.context.replay.is_some() {
            cases.iter_mut().for_each(|case| case.windows = None);
        }
        let intake = Intake::new(route_name, route)?;
        self.sorter.rules.add(id, intake, self.core.learn_rules(id, &cases));
        self.caller.learn_rules(version)?;
        self.shared_rate_earlier |= self.context.replay.is_none() && !route.workflow_has_one_partition();
        Ok(())
    }

    fn follow_rebalances(&mut self) -> Result<()> {
        while let Some(rebalance) = self.assignment.next_rebalance()? {
            match rebalance {
                Rebalance::Assigned(partitions) => self.adopt(partitions, false),
                Rebalance::Revoked(partitions) => {
                    let ids = Vec::from_iter(
                        partitions.iter().filter_map(|it| self.assignment.partition_id(&it.topic, it.index)),
                    );
                    let lost = self.assignment.is_lost();
                    tracing::info!(
                        route = self.context.name,
                        partitions = ids.len(),
                        lost,
                        "giving up partitions"
                    );
                    self.notice_deleted_topics(&ids);
                    self.hand_over(
                        &ids,
                        (!lost).then_some(self.context.drain.min(LONGEST_REVOKE_DRAIN)),
                        !lost,
                    );
                    self.give_up(&ids)?;
                }
            }
        }
        Ok(())
    }

    /// A topic's deletion brings a rebalance, which can come before the next check of the offsets.
    fn notice_deleted_topics(&mut self, partition_ids: &[PartitionId]) {
        let mut ids = BTreeMap::new();
        let mut is_deleted = |partition_id: &PartitionId| {
            let state = self.core.state_of(*partition_id).filter(|state| !state.watermark.is_settled())?;
            let topic = &self.assignment.partition(*partition_id)?.topic;
            let id = ids.entry(topic).or_insert_with(|| self.context.cluster.topic_id_at_once(topic).ok());
            Some(id.as_ref()?.as_ref().is_none_or(|id| ids_differ(id, &state.resume.log.topic_id)))
        };
        let deleted: Vec<PartitionId> = partition_ids
            .iter()
            .copied()
            .filter(|partition_id| is_deleted(partition_id) == Some(true))
            .collect();
        self.core.end_logs(&deleted, Instant::now());
    }

    fn adopt(&mut self, partitions: Vec<Partition>, reuses_offsets: bool) {
        for partition in partitions {
            self.core.adopt(self.assignment.add(partition), reuses_offsets);
        }
        self.offset_checks.hurry();
    }

    fn give_up(&mut self, ids: &[PartitionId]) -> Result<Vec<Partition>> {
        ids.iter().for_each(|id| self.fetcher.forget(*id));
        let partitions = self.assignment.remove(ids)?;
        self.share_rate();
        Ok(partitions)
    }

    fn share_rate(&mut self) {
        let owned = self.assignment.len();
        if owned == 0 {
            return;
        }
        let share = owned as f64 / self.total_partitions.max(1) as f64;
        let is_shared =
            self.context.shares_rate || (self.shared_rate_earlier && self.core.has_earlier_rules());
        self.core.set_share(if is_shared { share } else { 1.0 });
        if let Some(rate) = &self.context.call_rate {
            self.core.set_call_rate(rate.set_share(share));
        }
    }

    /// It returns when the core has forgotten the partitions.
    fn hand_over(&mut self, ids: &[PartitionId], drain: Option<Duration>, commits: bool) {
        self.core.hand_over(ids, drain, commits, Instant::now());
        exchange(self);
        while self.core.is_handing_over() {
            self.sleep();
            exchange(self);
        }
        for (id, count) in self.core.take_lost() {
            self.assignment
                .partition(id)
                .into_iter()
                .for_each(|it| self.report.tell_lost_with_log(it, count));
        }
    }

    /// Hands every partition over and leaves the group.
    fn leave(mut self) {
        let ids = self.assignment.ids_where(|_| true);
        let lost = self.assignment.is_lost();
        self.hand_over(&ids, (!lost).then_some(self.context.drain), !lost);
        self.post_report();
        self.assignment.begin_leaving();
        if let Err(error) = self.follow_rebalances() {
            tracing::warn!(route = self.context.name, "cannot answer the group's last rebalance: {error:#}");
        }
    }
}
