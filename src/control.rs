//! One consumer group's part of the control topic: its rules, orders and jobs. Its calls block.

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use anyhow::{Context, Result, anyhow};
use rdkafka::Offset;
use rdkafka::producer::{FutureRecord, Producer as _};
use serde::de::DeserializeOwned;

use crate::kafka::{self, Cluster, NewTopic, Partition, Reader, Right};
use crate::wire::Record;
use crate::wire::control::{Order, OrderKind};

pub const RULES: &str = "rules";
pub const ORDER: &str = "order";
pub const JOB: &str = "job";

#[derive(Clone, Copy)]
pub struct Control<'a> {
    pub cluster: &'a Cluster,
    pub topic: &'a str,
    pub group: &'a str,
}

impl Control<'_> {
    /// All records are in one partition, so that an offset says which of them a replica has read.
    fn partition(&self) -> Partition {
        Partition { topic: self.topic.into(), index: 0 }
    }

    /// With no value it removes the entry. Returns the offset after its record.
    pub fn put(&self, kind: &str, name: &str, value: Option<&[u8]>) -> Result<i64> {
        self.cluster.ensure(NewTopic::control(self.topic))?;
        let (producer, key) =
            (kafka::producer(&self.cluster.settings)?, format!("{kind}/{}/{name}", self.group));
        let record = FutureRecord { payload: value, ..FutureRecord::to(self.topic).partition(0).key(&key) };
        let sent = tokio::time::timeout(kafka::TIMEOUT, producer.send(record, kafka::TIMEOUT));
        let answer = tokio::runtime::Handle::current().block_on(sent).context(kafka::Unanswered)?;
        answer
            .map(|it| it.offset + 1)
            .map_err(|(error, _)| kafka::fatal_error(producer.client()).unwrap_or(anyhow!(error)))
    }

    /// Visits the entries of a kind with their names, oldest first.
    pub fn read(&self, kind: &str, from: Offset, mut visit: impl FnMut(&str, &Record)) -> Result<()> {
        let prefix = format!("{kind}/{}/", self.group);
        Reader::new(&self.cluster.settings, self.group)?.read(&[(self.partition(), from)], |record| {
            let name = record.key.and_then(|key| std::str::from_utf8(key).ok()?.strip_prefix(&prefix));
            name.filter(|name| !name.contains('/')).into_iter().for_each(|name| visit(name, record));
            ControlFlow::Continue(())
        })
    }

    pub fn end(&self) -> Result<i64> {
        Ok(self.cluster.bounds(&[self.partition()])?.pop().map_or(0, |bounds| bounds.high))
    }

    /// Those of a kind that stand now. A missing topic has none.
    pub fn entries<T: DeserializeOwned>(&self, kind: &str) -> Result<BTreeMap<String, T>> {
        let mut entries = BTreeMap::new();
        if self.is_readable()? {
            self.read(kind, Offset::Beginning, |name, record| take(&mut entries, name, record))?;
        }
        Ok(entries)
    }

    /// A route whose user lacks the rights still runs.
    pub fn is_readable(&self) -> Result<bool> {
        let has_right =
            |rights: Option<Vec<Right>>| rights.is_none_or(|rights| rights.contains(&Right::Read));
        match self.cluster.describe(self.topic) {
            Err(error) if kafka::is_denied(&error) => Ok(false),
            described => Ok(described?.is_some() && has_right(self.cluster.topic_rights(self.topic)?)),
        }
    }
}

fn take<T: DeserializeOwned>(entries: &mut BTreeMap<String, T>, name: &str, record: &Record) {
    match record.value.map(serde_json::from_slice) {
        Some(Ok(entry)) => drop(entries.insert(name.into(), entry)),
        Some(Err(_)) => tracing::warn!(
            "the record at offset {} of {} cannot be read, and is ignored; a later weir may have written it",
            record.offset,
            record.topic
        ),
        None => drop(entries.remove(name)),
    }
}

/// A route's orders, as far as they have been read.
#[derive(Clone, Default)]
pub struct OrderBook {
    topic_id: String,
    next: i64,
    /// The offset after the last order, or the last tombstone of one.
    pub read_to: i64,
    pub orders: BTreeMap<String, Order>,
}

impl OrderBook {
    pub fn read(control: Control) -> Result<Self> {
        let mut book = Self::default();
        book.refresh(control).map(|()| book)
    }

    /// Where the topic is gone or closed to weir, what was read of it stands.
    pub fn refresh(&mut self, control: Control) -> Result<()> {
        let info = match control.cluster.describe(control.topic) {
            Err(error) if kafka::is_denied(&error) => None,
            described => described?,
        };
        let Some(info) = info else { return Ok(()) };
        let Some(bounds) = control.cluster.bounds(&[control.partition()])?.pop() else { return Ok(()) };
        let is_same = info.id == self.topic_id && bounds.high >= self.next;
        if (is_same && bounds.high == self.next) || !control.is_readable()? {
            return Ok(());
        }
        let mut book = if is_same { self.clone() } else { Self { topic_id: info.id, ..Self::default() } };
        control.read(ORDER, Offset::Offset(book.next.max(bounds.low)), |name, record| {
            book.read_to = record.offset + 1;
            take(&mut book.orders, name, record);
        })?;
        *self = Self { next: bounds.high.max(book.read_to), ..book };
        Ok(())
    }

    pub fn is_route_paused(&self) -> bool {
        self.orders.values().any(|order| matches!(order.kind, OrderKind::Pause { group: None }))
    }

    pub fn paused_groups(&self) -> impl Iterator<Item = &String> {
        self.orders.values().filter_map(|order| {
            if let OrderKind::Pause { group } = &order.kind { group.as_ref() } else { None }
        })
    }
}
