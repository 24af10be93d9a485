//! Asks Kafka, every little while, about the route's topics and the offsets of this replica's partitions.

use std::cell::LazyCell;
use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use rdkafka::consumer::Consumer as _;

use super::assignment::Assignment;
use super::takeover::{EarlierRules, dead_letters, keep_current_rules, lease, renamed};
use crate::bridge::core::{Core, LogId, Offsets, PartitionId};
use crate::bridge::inbox::Inbox;
use crate::bridge::prepare::Version;
use crate::bridge::route_context::RouteContext;
use crate::config::Inputs;
use crate::control::OrderBook;
use crate::kafka::{self, Consumer, NewTopic, Partition, list};
use crate::telemetry::{lock, warnings};
use crate::wire::CommitMetadata;

const INTERVAL: Duration = Duration::from_secs(2);
/// While a window waits to hear that its partition is idle.
const SHORT_INTERVAL: Duration = Duration::from_millis(200);
/// A pattern's topics are found in a list of all, which can be long.
const LIST_INTERVAL: Duration = Duration::from_secs(5);
const STORE_INTERVAL: Duration = Duration::from_secs(30);

pub struct Checked {
    pub topics: Vec<String>,
    pub missing_topics: Vec<String>,
    /// Of all the route's topics.
    pub total_partitions: usize,
    pub partitions: Vec<(PartitionId, Offsets)>,
    /// Earlier versions of the rules that those partitions' commits name, and that are new to this replica.
    pub versions: Vec<Arc<Version>>,
    /// Why others cannot be had.
    pub missing_versions: BTreeMap<String, String>,
    /// None where they were not read this time.
    pub orders: Option<OrderBook>,
}

struct Question {
    partition_id: PartitionId,
    partition: Partition,
    /// None for a partition that has no position yet.
    next: Option<i64>,
}

pub struct OffsetChecks {
    context: Arc<RouteContext>,
    consumer: Arc<Consumer>,
    answers: Inbox<Result<Checked>>,
    in_flight: bool,
    /// None where the next question is due at once.
    asked_at: Option<Instant>,
    out_of_range: bool,
    has_seen_topics: bool,
    topics: Option<Vec<String>>,
    list_at: Instant,
    earlier_rules: Arc<Mutex<EarlierRules>>,
    orders: Arc<Mutex<OrderBook>>,
    orders_at: Instant,
    /// Whether a try to store the route's rules succeeded.
    stored: Inbox<bool>,
    /// None unless the last one failed.
    store_at: Option<Instant>,
}

impl OffsetChecks {
    pub fn new(context: Arc<RouteContext>, consumer: Arc<Consumer>) -> Self {
        Self {
            context,
            consumer,
            answers: Inbox::new(),
            in_flight: false,
            asked_at: None,
            out_of_range: false,
            has_seen_topics: false,
            topics: None,
            list_at: Instant::now(),
            earlier_rules: Arc::default(),
            orders: Arc::default(),
            orders_at: Instant::now(),
            stored: Inbox::new(),
            store_at: None,
        }
    }

    pub fn hurry(&mut self) {
        self.asked_at = None;
    }

    /// The consumer has stopped fetching some partition, and does not say which.
    pub fn handle_out_of_range(&mut self) {
        self.out_of_range = true;
        self.hurry();
    }

    pub fn take_answer(&mut self) -> Option<Checked> {
        let answer = self.answers.take()?;
        self.in_flight = false;
        // The connection's monitor reports this one.
        if answer.as_ref().is_err_and(anyhow::Error::is::<kafka::Unanswered>) {
            return None;
        }
        let mut checked = kafka::track(&self.context.component, "offsets", answer)?;
        self.has_seen_topics |= checked.total_partitions > 0;
        self.topics = Some(checked.topics.clone());
        let out_of_range = std::mem::take(&mut self.out_of_range);
        for (_, offsets) in &mut checked.partitions {
            offsets.out_of_range = out_of_range;
        }
        Some(checked)
    }

    pub fn ask_if_due(&mut self, assignment: &Assignment, core: &Core) {
        let now = Instant::now();
        self.store_rules_if_due(now);
        let interval = if core.wants_offsets(now) { SHORT_INTERVAL } else { INTERVAL };
        if self.in_flight || self.asked_at.is_some_and(|at| now < at + interval) {
            return;
        }
        self.in_flight = true;
        self.asked_at = Some(now);
        let question = |(partition_id, partition): (PartitionId, &Partition)| Question {
            partition_id,
            partition: partition.clone(),
            next: core.state_of(partition_id).map(|state| state.next()),
        };
        let questions: Vec<Question> = assignment.iter().map(question).collect();
        // The consumer leaves its group when its last reference drops, so it is shared only when needed.
        let needs_commits = questions.iter().any(|question| question.next.is_none());
        let consumer = needs_commits.then(|| self.consumer.clone());
        if core.wants_second_opinion() {
            self.context.cluster.turn_to_next_broker();
        }
        let context = self.context.clone();
        let is_first = !self.has_seen_topics;
        if now >= self.list_at {
            self.list_at = now + LIST_INTERVAL;
            self.topics = None;
        }
        let topics = self.topics.clone();
        let (earlier_rules, tell_stored) = (self.earlier_rules.clone(), self.stored.sender());
        // A command that sends records was asked for by an operator too.
        let reads_orders = context.replay.is_none() && (needs_commits || now >= self.orders_at);
        if reads_orders {
            self.orders_at = now + INTERVAL / 2;
        }
        let orders = reads_orders.then(|| self.orders.clone());
        self.answers.spawn_blocking(move || {
            let mut checked = ask(&context, topics, consumer, questions)?;
            if is_first {
                create_output_topics(&context);
            }
            // Before any partition has a position, so that no commit names rules that are not stored.
            if is_first && checked.total_partitions > 0 {
                tell_stored(keep_current_rules(&context));
            }
            checked.prepare_takeover(&context, &mut lock(&earlier_rules));
            if let Some(mut book) = orders.as_deref().map(lock) {
                let read =
                    book.refresh(context.control()).context("cannot read the pauses in the control topic");
                match read {
                    // A partition that is new here gets no position until its pauses are known.
                    Err(error) if needs_commits => return Err(error),
                    read => {
                        checked.orders =
                            kafka::track(&context.component, "orders", read).map(|()| book.clone())
                    }
                }
            }
            Ok(checked)
        });
    }

    fn store_rules_if_due(&mut self, now: Instant) {
        if self.stored.take() == Some(false) {
            self.store_at = Some(now + STORE_INTERVAL);
        }
        if self.store_at.take_if(|at| *at <= now).is_some() {
            let context = self.context.clone();
            self.stored.spawn_blocking(move || keep_current_rules(&context));
        }
    }
}

impl Checked {
    /// It blocks.
    fn prepare_takeover(&mut self, context: &RouteContext, earlier_rules: &mut EarlierRules) {
        let metadata_of = |offsets: &Offsets| {
            let (offset, metadata) = offsets.committed.as_ref()?;
            CommitMetadata::parse_at(*offset, metadata)
        };
        let metadata: Vec<_> = self.partitions.iter().map(|(_, offsets)| metadata_of(offsets)).collect();
        self.versions = earlier_rules.fetch(context, metadata.iter().flatten());
        self.missing_versions = earlier_rules.why_missing();
        let with_metadata = self.partitions.iter_mut().zip(&metadata);
        let inherited: Vec<_> = with_metadata
            .filter_map(|((_, offsets), metadata)| Some((offsets, metadata.as_ref()?)))
            .collect();
        let unfinished = inherited.iter().filter(|(offsets, metadata)| metadata.offset < offsets.bounds.high);
        let mut letters = dead_letters::written_since(
            context,
            &unfinished.map(|(_, metadata)| *metadata).collect::<Vec<_>>(),
        );
        let lease = LazyCell::new(|| lease::wait_for_unannounced(context));
        for (offsets, metadata) in inherited {
            if lease::may_be_unannounced(metadata) {
                offsets.least_lease = *lease;
            }
            offsets.dead_letters = letters.remove(&metadata.epoch).unwrap_or_default();
        }
    }
}

/// Only so that they are there to be watched. Their writers report a failure when that matters.
fn create_output_topics(context: &RouteContext) {
    let dead_letters = context.route.dead_letter_topic(&context.name);
    for topic in std::iter::once(&dead_letters).chain(&context.route.reply_topic) {
        if let Err(error) = context.cluster.ensure(NewTopic::output(topic)) {
            tracing::warn!(route = context.name, "{error:#}");
        }
    }
}

/// `unread` have records, and no offset of the route's group.
fn warn_if_renamed(context: &RouteContext, unread: &[Partition]) {
    if unread.is_empty() || context.replay.is_some() {
        return;
    }
    let route = (context.group.as_str(), context.route.start_from);
    match renamed::warning(&context.cluster, &context.route_groups, route, unread) {
        Ok(Some(warning)) => warnings::raise(context.component.name(), "renamed", warning),
        Ok(None) => {}
        Err(error) => {
            tracing::info!(route = context.name, "cannot tell whether the route was renamed: {error:#}")
        }
    }
}

/// With no `names` the topics are listed.
fn ask(
    context: &RouteContext,
    names: Option<Vec<String>>,
    consumer: Option<Arc<Consumer>>,
    mut questions: Vec<Question>,
) -> Result<Checked> {
    let cluster = &context.cluster;
    let mut names = names.map_or_else(|| cluster.topics_of(&context.inputs), Ok)?;
    let mut topics = HashMap::new();
    for topic in &names {
        topics.extend(cluster.describe(topic)?.map(|info| (topic.clone(), info)));
    }
    if let Inputs::Matching { .. } = context.inputs {
        names.retain(|topic| topics.contains_key(topic));
    }
    context.first_offsets.note_beginning(cluster, &topics)?;
    // A partition with no leader would fail the question for all.
    questions.retain(|Question { partition, .. }| {
        topics.get(&partition.topic).is_some_and(|info| info.led.contains(&partition.index))
    });
    let unpositioned = || questions.iter().filter(|question| question.next.is_none()).map(|it| &it.partition);
    let (mut commits, mut cluster_id) = (HashMap::new(), String::new());
    if let Some(consumer) = consumer
        && unpositioned().next().is_some()
    {
        cluster_id = cluster.info()?.id;
        let answer = consumer.committed_offsets(list(unpositioned()), kafka::TIMEOUT);
        commits = kafka::commits_in(&answer.context("cannot fetch the group's offsets")?)?;
    }
    let without_offset =
        unpositioned().filter(|partition| !commits.contains_key(partition)).cloned().collect();
    let firsts = context.first_offsets.of(cluster, &topics, without_offset)?;
    // Bounds are read after commits, so that a commit past the end really means a shorter log.
    let asked: Vec<Partition> = questions.iter().map(|question| question.partition.clone()).collect();
    let asked_at = Instant::now();
    let mut partitions = Vec::new();
    let mut unread = Vec::new();
    for (Question { partition_id, partition, next }, bounds) in
        questions.into_iter().zip(cluster.bounds(&asked)?)
    {
        let topic_id = topics.get(&partition.topic).map(|info| info.id.clone()).unwrap_or_default();
        if next.is_none() && bounds.high > 0 && !commits.contains_key(&partition) {
            unread.push(partition.clone());
        }
        let offsets = Offsets {
            log: LogId { cluster_id: cluster_id.clone(), topic_id },
            bounds,
            asked_at,
            next,
            committed: commits.remove(&partition),
            first: firsts.get(&partition).copied(),
            dead_letters: Vec::new(),
            least_lease: Duration::ZERO,
            out_of_range: false,
            new_epoch: uuid::Uuid::new_v4().simple().to_string()[20..].into(),
        };
        partitions.push((partition_id, offsets));
    }
    warn_if_renamed(context, &unread);
    Ok(Checked {
        missing_topics: names.iter().filter(|topic| !topics.contains_key(*topic)).cloned().collect(),
        topics: names,
        total_partitions: topics.values().map(|info| info.partitions).sum(),
        partitions,
        versions: Vec::new(),
        missing_versions: BTreeMap::new(),
        orders: None,
    })
}
