//! Checks of the Kafka cluster and its topics.

use super::findings::{Findings, Level};
use crate::config::Config;
use crate::kafka::Cluster;

pub fn check(config: &Config, found: &mut Findings) {
    let mend = "check kafka.brokers, and the security settings in kafka.properties";
    let Some(cluster) = found.require(Cluster::connect(&config.kafka), mend) else { return };
    found.ok(format_args!("Kafka answers at {}", config.kafka.brokers.join(",")));
    let read =
        config.routes.values().flat_map(|route| route.topics.iter().map(|topic| (topic.clone(), true)));
    let dead_letters = config.routes.iter().map(|(name, route)| route.dead_letter_topic(name));
    let mirrored = config
        .mirrors
        .iter()
        .flat_map(|(name, mirror)| mirror.output_topics().cloned().chain([mirror.checkpoint_topic(name)]));
    // A topic that weir both writes and reads counts as one that it creates.
    let topics: std::collections::BTreeMap<_, _> =
        read.chain(dead_letters.chain(mirrored).map(|topic| (topic, false))).collect();
    for (topic, is_input) in topics {
        match found.require(cluster.describe(&topic), "grant weir's user Describe on it") {
            Some(Some(info)) => {
                found.ok(format_args!("the topic {topic} has {} partitions", info.partitions))
            }
            Some(None) if is_input => found.add(
                Level::Problem,
                format_args!("the topic {topic} does not exist"),
                "create it, or mend the route's `topics`",
            ),
            Some(None) => {
                found.ok(format_args!("the topic {topic} will be created, if weir's user may create topics"))
            }
            None => {}
        }
    }
}
