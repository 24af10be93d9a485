//! How near Kafka's retention is to the records of groups that are set aside.

use std::collections::{BTreeSet, HashMap};
use std::time::{Duration, Instant};

use crate::bridge::inbox::Inbox;
use crate::kafka::{Bounds, Cluster, TopicSettings};

const REFRESH: Duration = Duration::from_secs(10);

/// The oldest record that a group has left in a partition.
pub struct Oldest {
    pub offset: i64,
    /// None where the log has no timestamps.
    pub age: Option<Duration>,
    pub bounds: Bounds,
}

pub struct Retention {
    cluster: Cluster,
    /// None where the brokers will not say.
    settings: HashMap<String, Option<TopicSettings>>,
    answers: Inbox<HashMap<String, Option<TopicSettings>>>,
    /// None while a question is open.
    due_at: Option<Instant>,
}

impl Retention {
    pub fn new(cluster: Cluster) -> Self {
        Self { cluster, settings: HashMap::new(), answers: Inbox::new(), due_at: Some(Instant::now()) }
    }

    /// Keeps these topics' settings fresh.
    pub fn follow(&mut self, topics: BTreeSet<String>) {
        if let Some(settings) = self.answers.take() {
            self.settings = settings;
            self.due_at = Some(Instant::now() + REFRESH);
        }
        if !topics.is_empty() && self.due_at.take_if(|at| *at <= Instant::now()).is_some() {
            let cluster = self.cluster.clone();
            let ask = move |topic: String| {
                let settings = cluster.topic_settings(&topic).ok();
                (topic, settings)
            };
            self.answers.spawn_blocking(move || topics.into_iter().map(ask).collect());
        }
    }

    /// The part of the topic's retention that a record has used: at 1, Kafka may delete it.
    pub fn used_by(&self, topic: &str, oldest: &Oldest, mean_record_bytes: f64) -> f64 {
        let Bounds { low, high } = oldest.bounds;
        let behind = (high - oldest.offset).max(0) as f64;
        match self.settings.get(topic) {
            Some(Some(settings)) => {
                let by_age =
                    oldest.age.zip(settings.retention()).map(|(age, limit)| age.div_duration_f64(limit));
                // Kafka gives a client no partition's size. Compression makes this estimate early, not late.
                let by_size =
                    settings.retention_bytes().map(|limit| behind * mean_record_bytes / limit as f64);
                by_age.unwrap_or(0.0).max(by_size.unwrap_or(0.0))
            }
            // A log whose start has moved is about as long as retention allows.
            Some(None) if low > 0 && high > low => behind / (high - low) as f64,
            _ => 0.0,
        }
    }
}
