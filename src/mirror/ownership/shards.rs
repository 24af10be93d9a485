//! The shards that this replica has open. The scheduler and the scanner share them, and hold no lock across an await.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard};

use sha2::{Digest, Sha256};

use crate::mirror::core::Tracker;
use crate::mirror::write::ShardWriter;
use crate::telemetry::lock;

/// Checkpoints depend on this: it must never change.
pub fn partition_of(workflow_id: &str, partitions: usize) -> i32 {
    let hash = Sha256::digest(workflow_id);
    (u32::from_be_bytes([hash[0], hash[1], hash[2], hash[3]]) as usize % partitions) as i32
}

pub struct Shard {
    /// Tells this opening from an earlier one of the same partition.
    pub opening: u64,
    pub writer: ShardWriter,
    pub tracker: Tracker,
    /// Whether a scan has listed all of its runs since it was opened. Until then its chains have no order.
    pub is_scanned: bool,
}

#[derive(Clone)]
pub struct Shards {
    partitions: usize,
    by_index: Arc<Mutex<HashMap<i32, Shard>>>,
}

impl Shards {
    pub fn new(partitions: usize) -> Self {
        Self { partitions, by_index: Arc::default() }
    }

    pub fn partitions(&self) -> usize {
        self.partitions
    }

    pub fn index_of(&self, workflow_id: &str) -> i32 {
        partition_of(workflow_id, self.partitions)
    }

    pub fn lock(&self) -> MutexGuard<'_, HashMap<i32, Shard>> {
        lock(&self.by_index)
    }

    /// None where the workflow's shard is not open here.
    pub fn with_shard_of<T>(&self, workflow_id: &str, act: impl FnOnce(&mut Shard) -> T) -> Option<T> {
        let index = self.index_of(workflow_id);
        self.lock().get_mut(&index).map(act)
    }
}
