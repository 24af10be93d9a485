//! What one workflow ID's histories say of some records. It has no I/O.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::ops::{Bound, RangeInclusive};
use std::sync::Arc;

use serde::Deserialize;

use super::letters::Letters;
use crate::bridge::{positions_in, positions_of};
use crate::config::ACCUMULATOR_TYPE;
use crate::kafka::Partition;
use crate::temporal::api::enums::v1::WorkflowTaskFailedCause;
use crate::temporal::api::history::v1::HistoryEvent;
use crate::temporal::api::history::v1::history_event::Attributes;
use crate::temporal::{ActivityRun, millis};
use crate::wire::accumulator::FLUSH_SIGNAL;
use crate::wire::{Positions, ResendKey};

/// A partition's index among those that are accounted for, and an offset.
pub type Place = (u32, i64);
/// The failed batch or the redelivery for which a record was sent again. None for its first delivery.
pub type Again = Option<Arc<str>>;

/// How histories and dead letters name the partitions.
#[derive(Default)]
pub struct Names {
    by_topic: foldhash::HashMap<String, foldhash::HashMap<i32, u32>>,
    pub epochs: HashMap<String, u32>,
}

impl Names {
    pub fn new(partitions: &[Partition]) -> Self {
        let mut names = Self::default();
        for (index, partition) in (0..).zip(partitions) {
            names.by_topic.entry(partition.topic.clone()).or_default().insert(partition.index, index);
        }
        names
    }

    pub fn index(&self, topic: &str, partition: i32) -> Option<u32> {
        self.by_topic.get(topic)?.get(&partition).copied()
    }
}

/// The records that one workflow ID should have had.
pub struct Wanted<'a> {
    pub names: &'a Names,
    pub letters: &'a Letters,
    pub timestamps: BTreeMap<Place, i64>,
    pub resend_keys: HashSet<ResendKey>,
}

#[derive(Deserialize)]
pub struct ItemHead<'a> {
    #[serde(borrow, default)]
    key: Cow<'a, str>,
    #[serde(borrow)]
    topic: Cow<'a, str>,
    partition: i32,
    offset: i64,
    timestamp: Option<i64>,
    redelivered_from: Option<String>,
}

/// The argument of a batch signal, or a batch.
#[derive(Deserialize)]
pub struct Items<'a> {
    batch_id: Option<String>,
    #[serde(borrow)]
    items: Vec<ItemHead<'a>>,
}

/// Stands for the key of the first of some items, among those that [`Seen`] has of standalone activities' batches.
pub fn key_of_first(items: &[u8]) -> Option<ResendKey> {
    let first: ItemHead = serde_json::Deserializer::from_slice(items).into_iter().next()?.ok()?;
    Some(ResendKey::of([first.key.as_bytes()]))
}

impl Wanted<'_> {
    /// A recreated topic has other records at the same offsets.
    pub fn item(&self, item: &ItemHead) -> Option<(Place, Again)> {
        let place = (self.names.index(&item.topic, item.partition)?, item.offset);
        let timestamp = *self.timestamps.get(&place)?;
        item.timestamp
            .is_none_or(|it| it == timestamp)
            .then(|| (place, item.redelivered_from.as_deref().map(Arc::from)))
    }

    fn places(&self, positions: &Positions) -> Vec<Place> {
        let mut places = Vec::new();
        for records in &positions.records {
            for run in records.offsets.runs() {
                if let Some(index) = self.names.index(&records.topic, records.partition) {
                    places.extend(
                        self.timestamps.range((index, run.start)..(index, run.end)).map(|(place, _)| place),
                    );
                } else if records.topic == self.letters.topic {
                    let letters = self
                        .letters
                        .records
                        .range((records.partition, run.start)..(records.partition, run.end));
                    places.extend(
                        letters.map(|(_, place)| place).filter(|place| self.timestamps.contains_key(place)),
                    );
                }
            }
        }
        places
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Kind {
    Start,
    Signal,
    Flush,
    Update,
    /// A cancellation or a termination.
    Ending,
    /// A standalone activity's run.
    Activity,
}

pub struct Event {
    /// An index into the runs.
    pub run: usize,
    pub run_id: Arc<str>,
    pub id: i64,
    pub at: i64,
    pub kind: Kind,
}

#[derive(Clone)]
pub struct Sighting {
    pub event: Arc<Event>,
    pub again: Again,
    /// The event may be of another record that once had this offset.
    pub is_doubtful: bool,
}

#[derive(Default)]
pub struct Run {
    pub id: Arc<str>,
    /// The ID of its chain's first run.
    pub chain: String,
    pub continues: String,
    pub started_at: i64,
    pub closed_at: Option<i64>,
    /// How it closed, where it neither completed nor continued as new.
    pub bad_end: Option<&'static str>,
    /// A record of a `terminate` route asked for that.
    pub is_ended_by_record: bool,
    pub was_asked_to_cancel: bool,
    /// Its workflow has seen the events below this one.
    pub seen_until: i64,
    pub is_accumulator: bool,
    pub has_failed_activity: bool,
    reset_at: Option<i64>,
    /// A reset has taken it out of its chain.
    pub is_undone: bool,
    /// What an accumulator had in no batch at its bad end. None until a replay has told.
    pub held: Option<HashSet<(Place, Again)>>,
    /// By partition, from the lowest offset that its batch signals have to the highest.
    pub reach: HashMap<u32, RangeInclusive<i64>>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum BatchEnd {
    Open,
    Done,
    FailedAt(i64),
}

pub struct Batch {
    pub id: Arc<str>,
    pub run: usize,
    /// Of the event that scheduled its activity. Zero for a batch in the stream.
    event_id: i64,
    pub at: i64,
    pub end: BatchEnd,
}

#[derive(Default)]
pub struct Seen {
    pub runs: Vec<Run>,
    pub sightings: foldhash::HashMap<Place, Vec<Sighting>>,
    /// Calls that name only their last offset, as those of earlier releases do.
    pub unlisted: Vec<(Place, Arc<Event>)>,
    /// Of calls that name nothing which can be found in the log.
    pub unreadable: HashSet<Kind>,
    /// Of each call that had one: its time, and its lowest offset.
    pub resend_keys: HashMap<ResendKey, Vec<(i64, i64)>>,
    /// Those that standalone activities' batches have, with their records.
    batched_keys: HashMap<ResendKey, Vec<Place>>,
    /// The records before which the group was quiet, so that its keys were forgotten.
    after_quiet: BTreeSet<Place>,
    pub batches: Vec<Batch>,
    /// With indexes into `batches`.
    pub handed_on: foldhash::HashMap<Place, Vec<(Again, usize)>>,
    /// A workflow task keeps the latest signals out of the history.
    pub is_hiding: bool,
}

impl Seen {
    /// Takes the next event of the last of `runs`. `argument` is that of a signal or an activity, where it was read.
    pub fn read(&mut self, event: &HistoryEvent, argument: Option<&[u8]>, wanted: &Wanted) {
        let (Some(attributes), Some(run)) = (&event.attributes, self.runs.last_mut()) else { return };
        let at = millis(event.event_time);
        run.note(attributes, at);
        let items = argument.and_then(|json| serde_json::from_slice::<Items>(json).ok());
        let kind = match attributes {
            Attributes::WorkflowExecutionStartedEventAttributes(_) => Kind::Start,
            Attributes::WorkflowExecutionSignaledEventAttributes(it)
                if it.signal_name == FLUSH_SIGNAL && it.input.is_none() =>
            {
                Kind::Flush
            }
            Attributes::WorkflowExecutionSignaledEventAttributes(_) => Kind::Signal,
            Attributes::WorkflowExecutionCancelRequestedEventAttributes(_)
            | Attributes::WorkflowExecutionTerminatedEventAttributes(_) => Kind::Ending,
            Attributes::WorkflowExecutionUpdateAcceptedEventAttributes(_)
            | Attributes::WorkflowExecutionUpdateAdmittedEventAttributes(_) => Kind::Update,
            Attributes::ActivityTaskScheduledEventAttributes(_) => {
                return items
                    .into_iter()
                    .for_each(|items| self.add_batch(items, (event.event_id, at), BatchEnd::Open, wanted));
            }
            Attributes::ActivityTaskCompletedEventAttributes(it) => {
                return self.end_batch(it.scheduled_event_id, BatchEnd::Done);
            }
            Attributes::ActivityTaskFailedEventAttributes(it) => {
                return self.end_batch(it.scheduled_event_id, BatchEnd::FailedAt(at));
            }
            Attributes::ActivityTaskTimedOutEventAttributes(it) => {
                return self.end_batch(it.scheduled_event_id, BatchEnd::FailedAt(at));
            }
            _ => return,
        };
        let run_id = run.id.clone();
        let event = Arc::new(Event { run: self.runs.len() - 1, run_id, id: event.event_id, at, kind });
        let positions = positions_of(attributes);
        let keys = positions.iter().flat_map(|it| ResendKey::decode(&it.keys));
        let of_records = positions.iter().flat_map(|it| &it.records).map(|it| it.offsets.span().start);
        let lowest =
            of_records.chain(items.iter().flat_map(|it| &it.items).map(|it| it.offset)).min().unwrap_or(0);
        for key in keys.filter(|key| wanted.resend_keys.contains(key)) {
            self.resend_keys.entry(key).or_default().push((at, lowest));
        }
        match (positions, items) {
            (Some(positions), _) if !positions.records.is_empty() => {
                self.add_records(&positions, &event, wanted)
            }
            (_, Some(items)) => self.add_items(&items, &event, wanted),
            (Some(positions), None) => self.add_unlisted(&positions, &event, wanted),
            (None, None) => {}
        }
    }

    /// `argument` is the run's, where it was read.
    pub fn read_activity(&mut self, run: &ActivityRun, argument: Option<&[u8]>, wanted: &Wanted) {
        let (at, closed_at) = (run.scheduled_at(), run.outcome.as_ref().map(|_| millis(run.info.close_time)));
        self.runs.push(Run { chain: run.run_id.clone(), started_at: at, closed_at, ..Run::new(&run.run_id) });
        let (index, id) = (self.runs.len() - 1, Arc::<str>::from(&*run.run_id));
        let event = Arc::new(Event { run: index, run_id: id.clone(), id: 0, at, kind: Kind::Activity });
        let end = match run.outcome {
            None => BatchEnd::Open,
            Some(Ok(())) => BatchEnd::Done,
            Some(Err(_)) => BatchEnd::FailedAt(closed_at.unwrap_or(at)),
        };
        let Some(positions) = positions_in(run.info.header.as_ref()) else { return };
        if !positions.records.is_empty() {
            self.add_records(&positions, &event, wanted);
            for key in
                ResendKey::decode(&positions.keys).into_iter().filter(|key| wanted.resend_keys.contains(key))
            {
                self.resend_keys
                    .entry(key)
                    .or_default()
                    .push((at, positions.records[0].offsets.span().start));
            }
            for place in wanted.places(&positions) {
                let again = positions.again.as_deref().map(Arc::from);
                self.handed_on.entry(place).or_default().push((again, self.batches.len()));
            }
            self.batches.push(Batch { id, run: index, event_id: 0, at, end });
        } else if let Some(items) = argument.and_then(|json| serde_json::from_slice::<Items>(json).ok()) {
            for item in &items.items {
                let key =
                    Some(ResendKey::of([item.key.as_bytes()])).filter(|key| wanted.resend_keys.contains(key));
                if let (Some(key), Some(index)) = (key, wanted.names.index(&item.topic, item.partition)) {
                    self.batched_keys.entry(key).or_default().push((index, item.offset));
                }
            }
            self.add_items(&items, &event, wanted);
            self.add_batch(items, (0, at), end, wanted);
        } else {
            self.unreadable.insert(Kind::Activity);
        }
    }

    pub fn note_quiet(&mut self, inactivity_millis: i64, wanted: &Wanted) {
        let pairs = wanted.timestamps.iter().zip(wanted.timestamps.iter().skip(1));
        let apart =
            pairs.filter(|((_, before), (_, after))| after.saturating_sub(**before) > inactivity_millis);
        self.after_quiet = apart.map(|(_, (place, _))| *place).collect();
    }

    /// None unless an activity's batch has that key. Else whether it has with no quiet between its record and this one.
    pub fn has_twin(&self, key: ResendKey, place: Place) -> Option<bool> {
        let is_near = |twin: &Place| {
            let between = (Bound::Excluded(place.min(*twin)), Bound::Included(place.max(*twin)));
            twin.0 != place.0 || self.after_quiet.range(between).next().is_none()
        };
        Some(self.batched_keys.get(&key)?.iter().any(is_near))
    }

    fn add(&mut self, place: Place, sighting: Sighting) {
        let known = self.sightings.entry(place).or_insert_with(|| Vec::with_capacity(1));
        // A record that was split has several items.
        if known.last().is_none_or(|last| !Arc::ptr_eq(&last.event, &sighting.event)) {
            known.push(sighting);
        }
    }

    fn add_records(&mut self, positions: &Positions, event: &Arc<Event>, wanted: &Wanted) {
        let is_of_this_log = positions.last.keys().any(|epoch| wanted.names.epochs.contains_key(epoch));
        let again: Again = positions.again.as_deref().map(Arc::from);
        for place in wanted.places(positions) {
            let is_doubtful = !is_of_this_log && event.at < wanted.timestamps[&place];
            self.add(place, Sighting { event: event.clone(), again: again.clone(), is_doubtful });
        }
    }

    fn add_items(&mut self, Items { items, .. }: &Items, event: &Arc<Event>, wanted: &Wanted) {
        for (place, again) in items.iter().filter_map(|item| wanted.item(item)) {
            if again.is_none() {
                let reach = self.runs[event.run].reach.entry(place.0).or_insert(place.1..=place.1);
                *reach = place.1.min(*reach.start())..=place.1.max(*reach.end());
            }
            self.add(place, Sighting { event: event.clone(), again, is_doubtful: false });
        }
    }

    fn add_unlisted(&mut self, positions: &Positions, event: &Arc<Event>, wanted: &Wanted) {
        for (epoch, &last) in &positions.last {
            match wanted.names.epochs.get(epoch) {
                Some(&index) => self.unlisted.push(((index, last), event.clone())),
                None => drop(self.unreadable.insert(event.kind)),
            }
        }
    }

    /// Of the last of `runs`.
    pub fn add_batch(&mut self, batch: Items, (event_id, at): (i64, i64), end: BatchEnd, wanted: &Wanted) {
        let Some(id) = batch.batch_id else { return };
        for (place, again) in batch.items.iter().filter_map(|item| wanted.item(item)) {
            let known = self.handed_on.entry(place).or_default();
            if known.last().is_none_or(|(_, index)| *index != self.batches.len()) {
                known.push((again, self.batches.len()));
            }
        }
        self.batches.push(Batch { id: id.into(), run: self.runs.len() - 1, event_id, at, end });
    }

    fn end_batch(&mut self, scheduled_event_id: i64, end: BatchEnd) {
        let is_its =
            |batch: &&mut Batch| batch.event_id == scheduled_event_id && batch.run + 1 == self.runs.len();
        if let Some(batch) = self.batches.last_mut().filter(is_its) {
            batch.end = end;
        }
    }

    /// Of a chain that was reset, only the newest reset's run stands, with the runs before and after it.
    pub fn mark_undone_runs(&mut self) {
        let resets: BTreeMap<_, _> = self
            .runs
            .iter()
            .filter_map(|run| Some(((run.chain.clone(), run.reset_at?), run.id.clone())))
            .collect();
        let newest: HashMap<_, _> = resets.into_iter().map(|((chain, at), id)| (chain, (at, id))).collect();
        let earlier: HashMap<_, _> =
            self.runs.iter().map(|run| (run.id.clone(), Arc::<str>::from(&*run.continues))).collect();
        let line_to = |id: &Arc<str>| {
            std::iter::successors(Some(id.clone()), |id| earlier.get(id).cloned()).take(earlier.len())
        };
        let standing: HashSet<_> = newest.values().flat_map(|(_, id)| line_to(id)).collect();
        for run in &mut self.runs {
            let is_before_reset = |(at, _): &(i64, _)| run.started_at < *at;
            run.is_undone =
                newest.get(&run.chain).is_some_and(is_before_reset) && !standing.contains(&run.id);
        }
        self.unlisted.sort_by_key(|(place, _)| *place);
    }

    /// Whether a record that is in a signal may still not have been handed on.
    pub fn needs_batches(&self) -> bool {
        self.runs.iter().any(|run| {
            run.is_accumulator && (run.bad_end.is_some() || run.has_failed_activity || run.reset_at.is_some())
        })
    }
}

impl Run {
    pub fn new(id: &str) -> Self {
        Self { id: id.into(), ..Self::default() }
    }

    fn note(&mut self, attributes: &Attributes, at: i64) {
        let bad_end = match attributes {
            Attributes::WorkflowExecutionCompletedEventAttributes(_)
            | Attributes::WorkflowExecutionContinuedAsNewEventAttributes(_) => None,
            Attributes::WorkflowExecutionFailedEventAttributes(_) => Some("failed"),
            Attributes::WorkflowExecutionTimedOutEventAttributes(_) => Some("timed out"),
            Attributes::WorkflowExecutionCanceledEventAttributes(_) => Some("was cancelled"),
            Attributes::WorkflowExecutionTerminatedEventAttributes(_) => {
                self.is_ended_by_record = positions_of(attributes).is_some();
                Some("was terminated")
            }
            _ => return self.note_progress(attributes, at),
        };
        (self.closed_at, self.bad_end) = (Some(at), bad_end);
    }

    fn note_progress(&mut self, attributes: &Attributes, at: i64) {
        match attributes {
            Attributes::WorkflowExecutionStartedEventAttributes(it) => {
                (self.chain, self.continues) =
                    (it.first_execution_run_id.clone(), it.continued_execution_run_id.clone());
                self.is_accumulator = it.workflow_type.as_ref().is_some_and(|it| it.name == ACCUMULATOR_TYPE);
                self.started_at = at;
            }
            Attributes::WorkflowTaskCompletedEventAttributes(it) => self.seen_until = it.started_event_id,
            Attributes::WorkflowTaskFailedEventAttributes(it)
                if it.cause() == WorkflowTaskFailedCause::ResetWorkflow =>
            {
                self.reset_at = Some(at)
            }
            Attributes::WorkflowExecutionCancelRequestedEventAttributes(_) => self.was_asked_to_cancel = true,
            Attributes::ActivityTaskFailedEventAttributes(_)
            | Attributes::ActivityTaskTimedOutEventAttributes(_) => self.has_failed_activity = true,
            _ => {}
        }
    }
}
