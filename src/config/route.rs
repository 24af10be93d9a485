//! A route: topics in, signals and starts out.

use std::path::PathBuf;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{
    Conditions, Delivery, ItemValue, KIB, KeyPath, KeySpec, LetNames, MIB, MissingWorkflow, Names,
    PayloadFormat, Resends, Retry, Size, Span, StartFrom, Template, TopicPattern, Variable, Workflow,
};

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Route {
    /// The topics to read. Set this or `topic_pattern`.
    #[serde(default)]
    pub topics: Names,
    /// Reads every topic whose whole name matches, new ones too, but none that weir writes.
    pub topic_pattern: Option<TopicPattern>,
    /// An existing group's offsets are taken over as they are. By default `weir-<route name>`.
    pub consumer_group: Option<String>,
    /// Where to start in a partition for which the group has no offset: `earliest`, `latest`, or a time such as `2026-12-01T09:00:00Z`.
    #[serde(default)]
    pub start_from: StartFrom,
    /// How values are encoded.
    #[serde(default)]
    pub format: Format,
    /// How Kafka keys are encoded. By default a key is text, or JSON where a path such as `key.id` looks into it.
    pub key_format: Option<Format>,
    /// Leaves out the window that Kafka Streams puts after a key: 8 bytes for a time window, and 16 for a session.
    pub key_window: Option<KeyWindow>,
    /// A local schema for values, in place of the registry.
    pub schema: Option<LocalSchema>,
    /// A local schema for Kafka keys, in place of the registry.
    pub key_schema: Option<LocalSchema>,
    /// The schema ID that a record begins with: 4 bytes as Confluent writes it, or 8 bytes of Apicurio's `global` or `content` ID.
    #[serde(default)]
    pub schema_ids: SchemaIds,
    /// The code page of JSON and text, such as `windows-1252` or `shift_jis`. By default UTF-8, UTF-16 or UTF-32.
    pub encoding: Option<String>,
    /// Reads the JSON in a value that is a string, and lets a path go on into a string field of the value or the key that holds JSON.
    #[serde(default)]
    pub json_in_string: bool,
    /// Where the value holds an array of events, or lines of JSON, such as `value` or `value.events`. Each is an item, and `value` in all other paths means it.
    pub split: Option<KeyPath>,
    /// Names for what CEL expressions compute from a record. Each is then a path, such as `let.customer`, and later expressions can use it.
    #[serde(default, rename = "let")]
    pub lets: LetNames,
    /// Where a record's group is: a path, a list of paths to try, or text that joins paths. By default `key`.
    #[serde(default = "KeySpec::kafka_key")]
    pub group_key: KeySpec,
    /// Where the key that marks duplicates is. By default each record is unique.
    pub item_key: Option<KeySpec>,
    #[serde(default)]
    pub resends: Resends,
    /// The part of the value that is delivered, such as `value.payload`, or a map that picks and renames fields. By default all of it.
    pub item_value: Option<ItemValue>,
    /// How an item's value is encoded where it is a whole argument: of a start, an update, an `item` signal, a stream publish or an activity for one record. By default `json`, which batches always are.
    pub payload: Option<PayloadFormat>,
    /// Headers that travel with each item.
    #[serde(default)]
    pub headers: Names,
    /// Passes only records where each path has one of its listed values, or for which an expression is true.
    #[serde(default)]
    pub filter: Conditions,
    /// Skips records where any path has one of its listed values, or for which an expression is true.
    #[serde(default)]
    pub exclude: Conditions,
    /// What a record with no value does.
    #[serde(default)]
    pub tombstones: Tombstones,
    /// Where records that can never be delivered go. By default `weir.<route name>.dlq`.
    pub dead_letter_topic: Option<String>,
    #[serde(default)]
    pub dead_letter_limit: DeadLetterLimit,
    /// The Temporal namespace of the route's workflows. By default `temporal.namespace`.
    pub namespace: Option<String>,
    /// How a record reaches its workflow. `activity` starts `accumulator.activity` with no workflow.
    #[serde(default)]
    pub delivery: Delivery,
    #[serde(default)]
    pub workflow: Workflow,
    #[serde(default)]
    pub missing_workflow: MissingWorkflow,
    #[serde(default)]
    pub signal: Signal,
    pub update: Option<Update>,
    /// Where the outcome of each update is written. Without it, a rejected update is a dead letter.
    pub reply_topic: Option<String>,
    /// The most calls a second that the route makes to Temporal, over all replicas. By default no limit.
    pub max_calls_per_second: Option<u32>,
    /// The most workflows of `delivery: start` that are open at once, over all replicas. By default no limit.
    #[schemars(range(min = 1, max = 1_000_000))]
    pub max_running: Option<u32>,
    /// For how many workflows, and as many updates or activities, one replica waits on a long poll. It looks at the others in turn. Servers allow 1,200 a frontend by default.
    #[serde(default = "default_long_polls")]
    pub max_long_polls: u32,
    #[serde(default)]
    pub guard: Guard,
    #[serde(default)]
    pub accumulator: Accumulator,
    /// The first case whose `when` matches a record is laid over the route. A record that matches none is skipped.
    #[serde(default)]
    pub cases: Vec<Case>,
    /// The route as each case makes it.
    #[serde(skip)]
    pub(super) overlaid: Vec<Route>,
    /// Whether there is external storage.
    #[serde(skip)]
    pub stores_payloads: bool,
    /// The ID of the `weir redeliver` that runs it.
    #[serde(skip)]
    pub redelivery: Option<String>,
    /// The route as YAML, which [`Config::parse_route`](super::Config::parse_route) reads.
    #[serde(skip)]
    pub written: String,
}

fn default_long_polls() -> u32 {
    500
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[expect(
    dead_code,
    reason = "most keys give only the form here, and are read once they are laid over the route"
)]
pub struct Case {
    /// It has the form of `filter`. By default every record matches.
    #[serde(default)]
    pub when: Conditions,
    delivery: Option<Delivery>,
    workflow: Option<Workflow>,
    missing_workflow: Option<MissingWorkflow>,
    signal: Option<CaseSignal>,
    update: Option<Update>,
    item_value: Option<ItemValue>,
    payload: Option<PayloadFormat>,
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[expect(dead_code, reason = "as for `Case`")]
struct CaseSignal {
    name: Option<Template>,
    format: Option<SignalFormat>,
}

impl Route {
    /// The route as each of its cases makes it. Without cases, the route alone.
    pub fn by_case(&self) -> &[Self] {
        if self.overlaid.is_empty() { std::slice::from_ref(self) } else { &self.overlaid }
    }

    /// Each set of conditions, with its key.
    pub fn conditions(&self) -> impl Iterator<Item = (String, &Conditions)> {
        let of_cases =
            self.cases.iter().enumerate().map(|(index, case)| (format!("cases.{index}.when"), &case.when));
        [("filter".into(), &self.filter), ("exclude".into(), &self.exclude)].into_iter().chain(of_cases)
    }

    /// Of one case: whether its item's value is no part of the record's.
    pub fn computes_item(&self) -> bool {
        self.item_value.as_ref().is_some_and(|it| !matches!(it, ItemValue::Path(path) if path.is_of_value()))
    }

    /// Why it cannot have the path `schema.name`.
    pub fn lacks_schema_name(&self) -> Option<&'static str> {
        let has_schemas = matches!(self.format, Format::Avro | Format::Protobuf);
        (!has_schemas).then_some("`schema.name` needs `format: avro` or `protobuf`")
    }

    /// Whether two cases' items can travel in one call.
    pub fn calls_alike(&self, other: &Self) -> bool {
        self.delivery == other.delivery
            && self.workflow == other.workflow
            && self.missing_workflow == other.missing_workflow
            && self.signal == other.signal
            && self.update == other.update
            && self.payload() == other.payload()
    }

    pub fn consumer_group(&self, name: &str) -> String {
        self.consumer_group.clone().unwrap_or_else(|| format!("weir-{name}"))
    }

    pub fn dead_letter_topic(&self, name: &str) -> String {
        self.dead_letter_topic.clone().unwrap_or_else(|| format!("weir.{name}.dlq"))
    }

    /// In any of its cases.
    pub fn uses_accumulator(&self) -> bool {
        let accumulates =
            |case: &Self| case.delivery.can_feed_accumulator() && case.workflow.is_accumulator();
        self.by_case().iter().any(accumulates)
    }

    /// Of one case: whether its calls carry [`Item`](crate::wire::Item)s, as `add-items` and a batch do.
    #[inline]
    pub fn sends_batches(&self) -> bool {
        match self.delivery.starts_activities() {
            true => self.accumulator.clock == Clock::Log,
            false => self.delivery.sends_signals() && self.signal.format == SignalFormat::Batch,
        }
    }

    /// Of one case.
    #[inline]
    pub fn has_activity_for_each_record(&self) -> bool {
        self.delivery.starts_activities() && !self.sends_batches()
    }

    /// Of one case. A workflow or an activity for each record can do without the Kafka key.
    pub fn needs_group(&self) -> bool {
        let can_do_without = self.has_activity_for_each_record()
            || (self.delivery.runs_each_record() && !self.fills(Variable::Group));
        !can_do_without || self.group_key != KeySpec::kafka_key()
    }

    /// Of one case: whether a template takes the record's date or hour.
    pub fn needs_timestamp(&self) -> bool {
        self.fills(Variable::Date) || self.fills(Variable::Hour)
    }

    pub fn uses_schemas(&self) -> bool {
        [Some(self.format), self.key_format]
            .iter()
            .any(|format| matches!(format, Some(Format::Avro | Format::Protobuf)))
    }

    /// Whether all of a workflow's records come from one partition, and so through one replica.
    pub fn workflow_has_one_partition(&self) -> bool {
        let names_one = |id: &Template| {
            let has_one_topic =
                self.topics.len() == 1 || (self.topic_pattern.is_some() && id.uses(Variable::Topic));
            has_one_topic && id.uses(Variable::Group)
        };
        self.group_key == KeySpec::kafka_key()
            && self.key_window.is_none()
            && self.by_case().iter().all(|case| names_one(&case.workflow.id))
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Format {
    #[default]
    Json,
    Avro,
    Protobuf,
    Text,
    Bytes,
    Integer,
}

impl Format {
    pub fn has_fields(self) -> bool {
        matches!(self, Self::Json | Self::Avro | Self::Protobuf)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum KeyWindow {
    Time,
    Session,
}

impl KeyWindow {
    pub fn name(self) -> &'static str {
        if self == Self::Time { "time" } else { "session" }
    }

    pub fn bytes(self) -> usize {
        if self == Self::Time { 8 } else { 16 }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum SchemaIds {
    #[default]
    Confluent,
    Global,
    Content,
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct LocalSchema {
    /// An Avro `.avsc` file; for Protobuf, a `.proto` file or a descriptor set.
    pub file: PathBuf,
    /// The Protobuf message's full name. Needed where the file has several.
    pub message: Option<String>,
    /// Whether each Protobuf message has its length before it: as a varint, in 4 bytes, or as gRPC frames it.
    #[serde(default)]
    pub length_prefix: bool,
    /// What stands for the file in earlier rules: its bytes, or for Protobuf a descriptor set.
    #[serde(skip)]
    pub content: Option<Vec<u8>>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Tombstones {
    #[default]
    Skip,
    Flush,
    Deliver,
    DeadLetter,
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct DeadLetterLimit {
    /// A partition waits at a bad record while dead letters fill this share of the window. 1 turns the limit off.
    #[schemars(range(min = 0, max = 1))]
    pub share: f64,
    /// How many of the latest records the share is taken of.
    #[schemars(range(min = 1, max = 1_000_000))]
    pub window: u32,
}

impl Default for DeadLetterLimit {
    fn default() -> Self {
        Self { share: 0.5, window: 500 }
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct Signal {
    /// The signal's name. It may have placeholders, such as `{value.type}`. `format: stream` uses the protocol's own.
    pub name: Template,
    /// A signal holds many items, one record's value, or values to publish into the workflow's stream.
    pub format: SignalFormat,
    /// Signals and updates a second for each workflow, over all replicas. Above 5 draws a warning.
    #[schemars(range(min = 0.001, max = 10_000))]
    pub rate: f64,
    /// How long a record waits for others to join its signal.
    pub linger: Span,
    /// A signal's size. One larger record travels alone, up to what Temporal takes.
    pub max_bytes: Size,
    /// The most calls that the route has open, beside long polls, slow updates and eight lookups that need a list. It uses fewer while Temporal is overloaded.
    #[schemars(range(min = 1))]
    pub max_in_flight: u32,
    /// The stream topic for `format: stream`. By default the record's Kafka topic.
    pub stream_topic: Option<String>,
}

impl Default for Signal {
    fn default() -> Self {
        Self {
            name: Template::plain("add-items"),
            format: SignalFormat::Batch,
            rate: 4.0,
            linger: Span::millis(100),
            max_bytes: Size(256 * KIB),
            max_in_flight: 64,
            stream_topic: None,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum SignalFormat {
    Batch,
    Item,
    Stream,
}

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Update {
    /// The update's name. It may have placeholders, such as `{value.type}`.
    pub name: Template,
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct Guard {
    /// A workflow whose history is this large gets no signals or updates until its run ends. At most 40MiB.
    pub max_bytes: Size,
    /// The same for the history's length. Under 10,000 it also keeps a run from filling with signals. At most 45,000, and
    /// for the accumulator at least 5,000.
    #[schemars(range(max = 45_000))]
    pub max_events: u32,
}

impl Default for Guard {
    fn default() -> Self {
        Self { max_bytes: Size(8 * MIB), max_events: 9_000 }
    }
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct Accumulator {
    /// What times a window: when signals arrive, or the records' own timestamps, which no restart or backlog changes.
    pub clock: Clock,
    /// A batch is handed on after this long with no new item.
    pub inactivity: Span,
    /// A group that never goes quiet gets a batch this long after its first item.
    pub max_wait: Span,
    /// The most items in a batch.
    #[schemars(range(min = 1))]
    pub max_items: u32,
    /// A batch's size. One larger item is a batch of its own.
    pub max_bytes: Size,
    /// Which of two items with one key is kept.
    pub on_duplicate: OnDuplicate,
    /// How many keys of earlier batches are remembered, up to 25,000.
    #[schemars(range(max = 25_000))]
    pub dedup_keys: u32,
    /// A window completes when its group goes quiet. An entity lives until a `close` signal.
    pub lifetime: Lifetime,
    /// How long a finished workflow stays open for subscribers, unless an `ack` signal comes first.
    pub close_grace: Span,
    /// The activity that gets each batch. Without it, batches go to the stream topic `batches`.
    pub activity: Option<ActivityConfig>,
}

impl Default for Accumulator {
    fn default() -> Self {
        Self {
            clock: Clock::Arrival,
            inactivity: Span::seconds(10),
            max_wait: Span::seconds(300),
            max_items: 10_000,
            max_bytes: Size(512 * KIB),
            on_duplicate: OnDuplicate::KeepFirst,
            dedup_keys: 20_000,
            lifetime: Lifetime::Window,
            close_grace: Span::seconds(0),
            activity: None,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Clock {
    Arrival,
    Log,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum OnDuplicate {
    KeepFirst,
    KeepLast,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Lifetime {
    Window,
    Entity,
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ActivityConfig {
    /// The activity's name.
    pub name: String,
    /// The task queue that your activity worker polls. It may have placeholders. By default the workflow's.
    pub task_queue: Option<Template>,
    /// The time that one attempt may take.
    #[serde(default = "ActivityConfig::default_timeout")]
    pub timeout: Span,
    /// The longest gap between heartbeats. By default none are needed.
    pub heartbeat_timeout: Option<Span>,
    #[serde(default)]
    pub retry: Retry,
}

impl ActivityConfig {
    fn default_timeout() -> Span {
        Span::seconds(300)
    }
}
