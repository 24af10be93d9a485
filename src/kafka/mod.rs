//! Kafka clients, and the calls that rdkafka leaves to its C library.

mod admin;
mod clients;
mod cluster;
mod context;
mod embedded;
mod error;
mod extensions;
mod groups;
mod log_queue;
mod native;
mod oauth;
mod partitioners;
mod reader;
mod topic_settings;
mod vacancies;
mod versions;

use std::time::Duration;

use anyhow::Result;
use rdkafka::TopicPartitionList;
use rdkafka::consumer::BaseConsumer;
use rdkafka::producer::FutureProducer;

pub use admin::{NewTopic, Right, TopicInfo};
pub use clients::{
    Prefetch, check_properties, consumer, hint_producer, producer, route_consumer, second_consumer,
    session_timeout, transactional_producer,
};
pub use cluster::{Bounds, Cluster};
pub use context::{Context, Rebalance};
pub use embedded::EmbeddedBroker;
pub use error::{
    Failure, Unanswered, code_of, fatal_error, in_words, is_denied, is_of_a_move, needs_mending, rejoining,
    report, track,
};
pub use groups::Member;
pub use log_queue::LogQueue;
pub use native::{commit, has_joined};
pub use partitioners::usual_partitions;
pub use reader::{Isolation, OwnedRecord, Reader, commits_in, position, with_record};
pub use topic_settings::TopicSettings;
pub use vacancies::Vacancies;
pub use versions::{ApiVersions, OLDEST_RELEASE};

pub type Consumer = BaseConsumer<Context>;
pub type Producer = FutureProducer<Context>;

/// The longest that weir waits for one answer from Kafka.
pub const TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Partition {
    pub topic: String,
    pub index: i32,
}

impl std::fmt::Display for Partition {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "{}[{}]", self.topic, self.index)
    }
}

pub fn list<'a>(partitions: impl IntoIterator<Item = &'a Partition>) -> TopicPartitionList {
    let mut list = TopicPartitionList::new();
    for partition in partitions {
        list.add_partition(&partition.topic, partition.index);
    }
    list
}

/// Runs a call that blocks, off the async runtime's threads.
pub async fn blocking<T: Send + 'static>(call: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    tokio::task::spawn_blocking(call).await?
}
