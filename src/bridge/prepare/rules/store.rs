//! Keeps a route's rules in the control topic, and fetches their earlier versions. Its calls block.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::ControlFlow;

use anyhow::{Context, Result, anyhow};
use rdkafka::Offset;
use rdkafka::producer::{FutureRecord, Producer as _};

use super::version::Version;
use crate::kafka::{self, Cluster, NewTopic, Reader};
use crate::wire::control::rules_key;

pub struct RuleStore<'a> {
    pub cluster: &'a Cluster,
    pub topic: &'a str,
    pub group: &'a str,
}

impl RuleStore<'_> {
    /// It replaces the last of its name, which may differ in how calls are made.
    pub fn put(&self, version: &Version) -> Result<()> {
        self.cluster.ensure(NewTopic::control(self.topic))?;
        let producer = kafka::producer(&self.cluster.settings)?;
        let (key, value) = (rules_key(self.group, &version.id), version.to_json());
        let record = FutureRecord::to(self.topic).partition(0).key(&key).payload(&value);
        let sent = tokio::time::timeout(kafka::TIMEOUT, producer.send(record, kafka::TIMEOUT));
        let answer = tokio::runtime::Handle::current().block_on(sent).context(kafka::Unanswered)?;
        answer.map(drop).map_err(|(error, _)| kafka::fatal_error(producer.client()).unwrap_or(anyhow!(error)))
    }

    /// The JSON of those that it has.
    pub fn get(&self, ids: &BTreeSet<String>) -> Result<BTreeMap<String, Vec<u8>>> {
        let wanted: BTreeMap<_, _> =
            ids.iter().map(|id| (rules_key(self.group, id).into_bytes(), id)).collect();
        let starts: Vec<_> =
            self.cluster.partitions(self.topic)?.into_iter().map(|it| (it, Offset::Beginning)).collect();
        let mut found = BTreeMap::new();
        Reader::new(&self.cluster.settings, self.group)?.read(&starts, |record| {
            if let (Some(&id), Some(value)) = (record.key.and_then(|key| wanted.get(key)), record.value) {
                found.insert(id.clone(), value.to_vec());
            }
            ControlFlow::Continue(())
        })?;
        Ok(found)
    }
}
