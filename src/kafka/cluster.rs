//! Questions to the cluster as a whole, put to whichever broker answers. These calls block.

use std::collections::{BTreeSet, HashMap};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::{Context as _, Result, anyhow, bail, ensure};
use rdkafka::Offset;
use rdkafka::error::RDKafkaErrorCode::{InvalidConfig, InvalidReplicationFactor, PolicyViolation};
use rdkafka::producer::Producer as _;

use super::admin::{AdminRequest, ClusterInfo, NewTopic, Right, TopicInfo};
use super::context::Trouble;
use super::error::{Unanswered, code_of, is_of_a_move, needs_mending};
use super::{Context, Isolation, Member, Partition, Producer, Reader, TIMEOUT, TopicSettings, clients};
use crate::config::{self, Inputs};
use crate::telemetry::lock;

/// A broker that is silent for this long is passed over. Later tries are longer, for a cluster that is only slow.
const FIRST_TRY: Duration = Duration::from_secs(2);
const PAUSE: Duration = Duration::from_millis(100);

/// A partition's first offset, and the one after its last. An open transaction counts: a group may be set past it.
#[derive(Clone, Copy, Debug)]
pub struct Bounds {
    pub low: i64,
    pub high: i64,
}

/// About the most that a broker takes in one request, by default.
const LARGE_RECORD_BYTES: &str = "100000000";

/// Whom to ask. Left alone, librdkafka asks the controller that it last heard of, even while that one is down.
#[derive(Default)]
struct Brokers {
    listed: Vec<i32>,
    /// None leaves it to librdkafka, which may have found brokers that are not listed here yet.
    chosen: Option<i32>,
    /// By group: the one that last answered for it.
    coordinators: HashMap<String, i32>,
}

impl Brokers {
    fn pass_over(&mut self, broker: Option<i32>) {
        if self.chosen == broker {
            self.chosen = self.listed.iter().copied().filter(|id| Some(*id) > broker).min();
        }
    }

    fn list(&mut self, listed: &[i32]) {
        if self.chosen.is_none_or(|id| !listed.contains(&id)) {
            self.chosen = fastrand::choice(listed).copied();
        }
        self.listed = listed.into();
    }
}

/// Clones share one client.
#[derive(Clone)]
pub struct Cluster {
    pub settings: config::Kafka,
    client: Producer,
    brokers: Arc<Mutex<Brokers>>,
    trouble: Trouble,
}

/// The timeout of each try, until [`TIMEOUT`] is spent.
fn tries() -> impl Iterator<Item = Duration> {
    let began = Instant::now();
    std::iter::from_fn(move || {
        let spent = began.elapsed();
        Some(TIMEOUT.checked_sub(spent)?.min(spent).max(FIRST_TRY))
    })
}

impl Cluster {
    pub fn new(kafka: &config::Kafka) -> Result<Self> {
        let context = Context::new(kafka);
        Ok(Self {
            settings: kafka.clone(),
            trouble: context.trouble.clone(),
            client: clients::admin(kafka, context)?,
            brokers: Arc::default(),
        })
    }

    /// For commands that should fail, not wait, where Kafka is away.
    pub fn connect(kafka: &config::Kafka) -> Result<Self> {
        let cluster = Self::new(kafka)?;
        cluster.ping().map_err(|(_, error)| error)?;
        Ok(cluster)
    }

    fn ask<T>(&self, request: impl Fn(AdminRequest) -> Result<T>) -> Result<T> {
        for timeout in tries() {
            let broker = lock(&self.brokers).chosen;
            match request(AdminRequest { client: &self.client, broker, timeout }) {
                Err(error) if error.is::<Unanswered>() => lock(&self.brokers).pass_over(broker),
                answer => return answer,
            }
            // A refused login is known at once, and only a slow cluster needs the whole timeout.
            if lock(&self.trouble).as_ref().is_some_and(|(cause, _)| *cause == "denied") {
                break;
            }
            std::thread::sleep(PAUSE);
        }
        bail!(Unanswered)
    }

    /// For a second opinion: a broker that is cut off from the rest names leaders that have been replaced.
    pub fn turn_to_next_broker(&self) {
        let mut brokers = lock(&self.brokers);
        let chosen = brokers.chosen;
        brokers.pass_over(chosen);
    }

    /// On failure, a cause for the metric and a message.
    pub fn ping(&self) -> Result<(), (&'static str, anyhow::Error)> {
        let answer = self.info();
        let trouble = lock(&self.trouble).take();
        match answer {
            Err(error) if error.is::<Unanswered>() => {
                let (cause, reason) = trouble.unwrap_or(("unreachable", error.to_string()));
                Err((cause, anyhow!("cannot use Kafka at {}: {reason}", self.settings.brokers.join(","))))
            }
            _ => Ok(()),
        }
    }

    pub fn info(&self) -> Result<ClusterInfo> {
        let info = self.ask(|request| request.describe_cluster())?;
        lock(&self.brokers).list(&info.brokers);
        Ok(info)
    }

    /// It asks at most once, briefly, and else goes by the file.
    pub fn broker_count(&self) -> usize {
        if lock(&self.brokers).listed.is_empty()
            && let Ok(info) =
                (AdminRequest { client: &self.client, broker: None, timeout: FIRST_TRY }).describe_cluster()
        {
            lock(&self.brokers).list(&info.brokers);
        }
        lock(&self.brokers).listed.len().max(self.settings.brokers.len())
    }

    pub fn describe(&self, topic: &str) -> Result<Option<TopicInfo>> {
        self.ask(|request| request.describe_topic(topic))
    }

    /// None where the topic does not exist. It tries once, briefly, for a caller that others wait for.
    pub fn topic_id_at_once(&self, topic: &str) -> Result<Option<String>> {
        let request =
            AdminRequest { client: &self.client, broker: lock(&self.brokers).chosen, timeout: FIRST_TRY / 4 };
        Ok(request.describe_topic(topic)?.map(|info| info.id))
    }

    /// Named topics need not exist. A pattern's are those that weir's user may describe, in order of name.
    pub fn topics_of(&self, inputs: &Inputs) -> Result<Vec<String>> {
        if let Inputs::Named(topics) = inputs {
            return Ok(topics.clone());
        }
        let listing = self.ask(|request| {
            self.client.client().fetch_metadata(None, request.timeout).map_err(|_| Unanswered.into())
        })?;
        let names: BTreeSet<&str> = listing.topics().iter().map(|topic| topic.name()).collect();
        Ok(names.into_iter().filter(|name| inputs.has(name)).map(String::from).collect())
    }

    pub fn partitions_of(&self, inputs: &Inputs) -> Result<Vec<Partition>> {
        let mut partitions = Vec::new();
        for topic in self.topics_of(inputs)? {
            partitions.extend(self.partitions(&topic)?);
        }
        Ok(partitions)
    }

    pub fn topic_settings(&self, topic: &str) -> Result<TopicSettings> {
        self.ask(|request| request.topic_settings(topic))
    }

    /// None where the topic does not exist, or the broker does not say.
    pub fn topic_rights(&self, topic: &str) -> Result<Option<Vec<Right>>> {
        self.ask(|request| request.topic_rights(topic))
    }

    /// Tries the brokers in turn, since librdkafka's own search aborts the process if it outlasts its request.
    /// None where no broker coordinates the group.
    fn ask_coordinator<T>(
        &self,
        group: &str,
        timeout: Duration,
        request: impl Fn(AdminRequest) -> Result<Option<T>>,
    ) -> Result<Option<T>> {
        let mut brokers = self.info()?.brokers;
        let last = lock(&self.brokers).coordinators.get(group).copied();
        brokers.sort_by_key(|id| Some(*id) != last);
        let mut outcome = Ok(None);
        for id in brokers {
            match request(AdminRequest { client: &self.client, broker: Some(id), timeout }) {
                Err(error) if error.is::<Unanswered>() => outcome = Err(error),
                Err(error) if code_of(&error).is_some_and(is_of_a_move) => {}
                answer => {
                    lock(&self.brokers).coordinators.insert(group.into(), id);
                    return answer;
                }
            }
        }
        outcome
    }

    /// None where the brokers do not say.
    pub fn group_rights(&self, group: &str) -> Result<Option<Vec<Right>>> {
        let ask = || self.ask_coordinator(group, TIMEOUT, |request| request.group_rights(group));
        if let Some(rights) = ask()? {
            return Ok(Some(rights));
        }
        // A new cluster has no coordinator until a consumer asks for one. The answer is of no interest.
        let any = Partition { topic: "__consumer_offsets".into(), index: 0 };
        let _ = Reader::new(&self.settings, group)?.committed(&[any]);
        ask()
    }

    /// A cluster that no consumer has used has no coordinator. In any other, one that is away tells nothing.
    pub fn may_have_members(&self, group: &str) -> Result<bool> {
        Ok(match self.members(group)? {
            Some(members) => !members.is_empty(),
            None => self.describe("__consumer_offsets").is_ok_and(|topic| topic.is_some()),
        })
    }

    /// Those of all its members. None unless the group is stable.
    pub fn assigned_partitions(&self, group: &str) -> Result<Option<BTreeSet<Partition>>> {
        // While a request waits for a broker that is down, librdkafka reconnects with no pause.
        self.ask_coordinator(group, FIRST_TRY, |request| request.assigned_partitions(group))
    }

    /// None where no broker coordinates the group.
    pub fn members(&self, group: &str) -> Result<Option<Vec<Member>>> {
        self.ask_coordinator(group, FIRST_TRY, |request| request.members(group).map(Some))
    }

    /// None where the brokers do not say.
    pub fn has_consumer_protocol(&self, group: &str) -> Result<Option<bool>> {
        self.ask_coordinator(group, FIRST_TRY, |request| request.has_consumer_protocol(group).map(Some))
    }

    /// Those that weir's user may describe. It tries once.
    pub fn groups(&self) -> Result<Vec<String>> {
        AdminRequest { client: &self.client, broker: None, timeout: FIRST_TRY }.list_groups()
    }

    /// The first of the partitions of which the group has read anything.
    pub fn first_read(&self, group: &str, partitions: &[Partition]) -> Result<Option<Partition>> {
        let commits = self.commits(group, Some(partitions))?;
        Ok(commits.into_iter().find(|(_, offset, _)| *offset > 0).map(|(partition, ..)| partition))
    }

    /// The group's offsets with their metadata: of these partitions, or of all.
    pub fn commits(
        &self,
        group: &str,
        partitions: Option<&[Partition]>,
    ) -> Result<Vec<(Partition, i64, String)>> {
        let commits = self.ask_coordinator(group, FIRST_TRY, |request| {
            // Only a description fails at once on a broker that is not the coordinator.
            request.has_consumer_protocol(group)?;
            request.commits(group, partitions).map(Some)
        })?;
        commits.context(Unanswered)
    }

    fn describe_existing(&self, topic: &str) -> Result<TopicInfo> {
        self.describe(topic)?.with_context(|| format!("the topic {topic} does not exist"))
    }

    pub fn partitions(&self, topic: &str) -> Result<Vec<Partition>> {
        let count = self.describe_existing(topic)?.partitions as i32;
        Ok((0..count).map(|index| Partition { topic: topic.into(), index }).collect())
    }

    /// Creates the topic where it is missing.
    pub fn ensure(&self, topic: NewTopic) -> Result<TopicInfo> {
        if let Some(info) = self.describe(topic.name)? {
            return Ok(info);
        }
        self.create(topic)?;
        for _ in tries() {
            match self.describe(topic.name)? {
                Some(info) => return Ok(info),
                None => std::thread::sleep(PAUSE / 2),
            }
        }
        bail!("the topic {} was created, but the brokers do not list it yet", topic.name)
    }

    /// With three replicas, or as near to what is wanted as the cluster allows.
    pub fn create(&self, wanted: NewTopic) -> Result<()> {
        // Three are tried on two brokers too, since a third may be restarting.
        let replicas: &[_] = match self.info()?.brokers.len() {
            ..2 => &[None],
            2 => &[Some(3), Some(2), None],
            _ => &[Some(3), None],
        };
        // Some hosted clusters refuse a size limit. A checkpoint topic is of no use without its settings.
        let essential: Vec<_> =
            wanted.settings.iter().copied().filter(|(key, _)| *key != "max.message.bytes").collect();
        let roomy = [&essential[..], &[("max.message.bytes", LARGE_RECORD_BYTES)]].concat();
        let mut choices = vec![wanted.settings, &essential];
        if self.settings.has_large_records && essential.len() < wanted.settings.len() {
            choices.insert(0, &roomy);
        }
        let mut first_refusal = None;
        'choices: for &replicas in replicas {
            for &settings in &choices {
                let topic = NewTopic { replicas, settings, ..wanted };
                let Err(error) = self.ask(|request| request.create_topic(topic)) else { return Ok(()) };
                let code = code_of(&error);
                if !matches!(code, Some(InvalidConfig | InvalidReplicationFactor | PolicyViolation)) {
                    first_refusal = Some(error);
                    break 'choices;
                }
                first_refusal.get_or_insert(error);
            }
        }
        let refusal = first_refusal.unwrap_or(Unanswered.into());
        Err(refusal.context(format!("the topic {} is missing, and weir cannot create it", wanted.name)))
    }

    /// In the order of `partitions`. `wanted` is an edge of the log, or a timestamp: -1 where no record is that late.
    pub fn offsets(
        &self,
        partitions: &[Partition],
        wanted: Offset,
        isolation: Isolation,
    ) -> Result<Vec<i64>> {
        if partitions.is_empty() {
            return Ok(Vec::new());
        }
        let topics: BTreeSet<&str> = partitions.iter().map(|partition| partition.topic.as_str()).collect();
        let mut failure = anyhow!(Unanswered);
        for timeout in tries() {
            let request = AdminRequest { client: &self.client, broker: None, timeout };
            match request.list_offsets(partitions, wanted, isolation) {
                Err(error) if !needs_mending(&error) => failure = error,
                answer => return answer,
            }
            std::thread::sleep(PAUSE);
            // This is how the client learns that a leader has moved.
            self.turn_to_next_broker();
            for topic in &topics {
                self.describe_existing(topic)?;
            }
        }
        // Other brokers answer, so the connection's monitor will say nothing of this one.
        ensure!(!failure.is::<Unanswered>(), "a leader of {topics:?} does not answer");
        Err(failure)
    }

    /// In the order of `partitions`.
    pub fn bounds(&self, partitions: &[Partition]) -> Result<Vec<Bounds>> {
        let lows = self.offsets(partitions, Offset::Beginning, Isolation::Uncommitted)?;
        let highs = self.offsets(partitions, Offset::End, Isolation::Uncommitted)?;
        Ok(lows.into_iter().zip(highs).map(|(low, high)| Bounds { low, high }).collect())
    }
}
