//! Says what `start_from` means for partitions that have no offset. Its calls block.

use std::collections::HashMap;
use std::sync::OnceLock;

use anyhow::Result;
use rdkafka::Offset;

use crate::config::StartFrom;
use crate::kafka::{Cluster, Isolation, Partition, TopicInfo};

/// What the route's topics held when this process first looked.
struct Beginning {
    topics: HashMap<String, TopicInfo>,
    ends: HashMap<Partition, i64>,
}

pub struct FirstOffsets {
    start_from: StartFrom,
    beginning: OnceLock<Beginning>,
    given: HashMap<Partition, i64>,
}

impl FirstOffsets {
    pub fn new(start_from: StartFrom) -> Self {
        Self { start_from, beginning: OnceLock::new(), given: HashMap::new() }
    }

    pub fn given(given: HashMap<Partition, i64>) -> Self {
        Self { given, ..Self::new(StartFrom::Earliest) }
    }

    /// Fixes what `latest` means. Were it each partition's end when adopted, a new one's first records would be lost.
    pub fn note_beginning(&self, cluster: &Cluster, topics: &HashMap<String, TopicInfo>) -> Result<()> {
        if self.start_from != StartFrom::Latest || self.beginning.get().is_some() {
            return Ok(());
        }
        let mut partitions = Vec::new();
        for (topic, info) in topics {
            partitions.extend(info.led.iter().map(|&index| Partition { topic: topic.clone(), index }));
        }
        let ends = cluster.offsets(&partitions, Offset::End, Isolation::Committed)?;
        self.beginning.get_or_init(|| Beginning {
            topics: topics.clone(),
            ends: partitions.into_iter().zip(ends).collect(),
        });
        Ok(())
    }

    /// A partition that is left out starts at its earliest offset.
    pub fn of(
        &self,
        cluster: &Cluster,
        topics: &HashMap<String, TopicInfo>,
        partitions: Vec<Partition>,
    ) -> Result<HashMap<Partition, i64>> {
        if self.start_from == StartFrom::Earliest {
            return Ok(partitions.iter().filter_map(|it| Some((it.clone(), *self.given.get(it)?))).collect());
        }
        // Read first, so that a record which comes between the two questions is not passed.
        let ends = cluster.offsets(&partitions, Offset::End, Isolation::Committed)?;
        if let StartFrom::Time(time) = self.start_from {
            let found = cluster.offsets(
                &partitions,
                Offset::Offset(time.timestamp_millis()),
                Isolation::Committed,
            )?;
            let firsts =
                found.into_iter().zip(ends).map(|(offset, end)| if offset < 0 { end } else { offset });
            return Ok(partitions.into_iter().zip(firsts).collect());
        }
        let Some(beginning) = self.beginning.get() else { return Ok(HashMap::new()) };
        let latest = |(partition, end): (Partition, i64)| {
            let then = beginning.topics.get(&partition.topic)?;
            let existed =
                then.id == topics.get(&partition.topic)?.id && (partition.index as usize) < then.partitions;
            // One that had no leader then has only its present end.
            let end = beginning.ends.get(&partition).copied().unwrap_or(end);
            existed.then_some((partition, end))
        };
        Ok(partitions.into_iter().zip(ends).filter_map(latest).collect())
    }
}
