//! Checks of each topic: the rights that weir needs on it, and settings that could cost records.

use std::time::Duration;

use anyhow::{Result, bail};
use humantime::format_duration;

use super::findings::Findings;
use crate::config::{Config, Route};
use crate::kafka::{Cluster, NewTopic, Right, TopicSettings};

/// An outage over a night would outlast less.
const SHORT_RETENTION: Duration = Duration::from_secs(24 * 3600);
/// Kafka's default `offsets.retention.minutes`.
const OFFSETS_RETENTION: Duration = Duration::from_secs(7 * 24 * 3600);
/// Temporal's payload limit.
const LARGEST_EVENT: u64 = 2 << 20;

#[derive(Clone, Copy, PartialEq)]
enum Use<'a> {
    Input,
    DeadLetters { inputs: &'a [String] },
    Output,
    Checkpoints { partitions: u16 },
}

/// Each route's topics, in the order of the routes.
fn inputs(config: &Config, cluster: &Cluster, found: &mut Findings) -> Vec<Vec<String>> {
    let of_route = |(name, route): (&String, &Route)| {
        let Some(topics) = found.require(cluster.topics_of(&config.inputs(route)), "") else {
            return Vec::new();
        };
        found.warn_if(
            topics.is_empty(),
            format_args!("no topic matches routes.{name}.topic_pattern"),
            "it is a regular expression for the whole name, and weir's user needs Describe on the topics",
        );
        topics
    };
    config.routes.iter().map(of_route).collect()
}

fn uses<'a>(config: &Config, inputs: &'a [Vec<String>]) -> Vec<(String, Use<'a>)> {
    let mut uses = Vec::new();
    for ((name, route), inputs) in config.routes.iter().zip(inputs) {
        uses.extend(inputs.iter().map(|topic| (topic.clone(), Use::Input)));
        uses.push((route.dead_letter_topic(name), Use::DeadLetters { inputs }));
        uses.extend(route.reply_topic.iter().map(|topic| (topic.clone(), Use::Output)));
    }
    for (name, mirror) in &config.mirrors {
        uses.extend(mirror.output_topics().map(|topic| (topic.clone(), Use::Output)));
        let partitions = mirror.checkpoint_partitions;
        uses.push((mirror.checkpoint_topic(name), Use::Checkpoints { partitions }));
    }
    uses.sort_by(|(one, _), (other, _)| one.cmp(other));
    uses
}

pub fn check(config: &Config, cluster: &Cluster, found: &mut Findings) {
    let brokers = cluster.info().map_or(1, |info| info.brokers.len());
    let inputs = inputs(config, cluster, found);
    for of_topic in uses(config, &inputs).chunk_by(|(one, _), (other, _)| one == other) {
        let topic = &of_topic[0].0;
        let mut uses: Vec<Use> = of_topic.iter().map(|(_, purpose)| *purpose).collect();
        uses.dedup();
        // A topic that weir both writes and reads counts as one that it creates.
        let written = uses.iter().copied().find(|purpose| *purpose != Use::Input);
        let Some(info) = found.require(cluster.describe(topic), "grant weir's user Describe on it") else {
            continue;
        };
        let Some(info) = info else {
            check_missing(cluster, topic, written, found);
            continue;
        };
        let ending = if info.partitions == 1 { "" } else { "s" };
        found.ok(format_args!("the topic {topic} has {} partition{ending}", info.partitions));
        found.warn_if(
            info.replicas == 1 && brokers > 1,
            format_args!("the topic {topic} has one replica on a cluster of {brokers} brokers, and is lost with that one"),
            "give it three",
        );
        check_rights(cluster, topic, written.is_some(), found);
        match cluster.topic_settings(topic) {
            Ok(settings) => {
                found.warn_if(
                    settings.get("unclean.leader.election.enable") == "true",
                    format_args!("the topic {topic} can be cut short by an unclean leader election"),
                    "set its unclean.leader.election.enable to false",
                );
                uses.iter().for_each(|purpose| check_settings(cluster, topic, *purpose, &settings, found));
            }
            Err(error) => found.warn(
                error.context(format!("cannot check the settings of the topic {topic}")),
                "grant weir's user DescribeConfigs on it",
            ),
        }
    }
    if !config.routes.is_empty() {
        check_control_topic(cluster, &config.control_topic, found);
    }
    for topic in config.mirrors.iter().filter_map(|(name, mirror)| mirror.hint_topic(name)) {
        match check_optional_topic(cluster, NewTopic::hints(&topic)) {
            Ok(()) => found.ok(format_args!("weir may use the topic {topic} for hints")),
            Err(error) => found.warn(
                error
                    .context(format!("the topic {topic} cannot carry hints, so accumulators will be polled")),
                "create it, and grant weir's user Describe, Read and Write on it",
            ),
        }
    }
}

fn check_control_topic(cluster: &Cluster, topic: &str, found: &mut Findings) {
    match check_optional_topic(cluster, NewTopic::control(topic)) {
        Ok(()) => found.ok(format_args!("weir may keep its routes' rules in the topic {topic}")),
        Err(error) => found.warn(
            error.context(format!(
                "the control topic {topic} cannot keep routes' rules, so a change of keys or workflow IDs may hold partitions"
            )),
            "create it with cleanup.policy=compact, and grant weir's user Describe, Read and Write on it",
        ),
    }
    found.warn_if(
        cluster.topic_settings(topic).is_ok_and(|settings| settings.expires_records()),
        format_args!("the control topic {topic} deletes old records, so a route's earlier rules may be gone when they are needed"),
        "set its cleanup.policy to compact",
    );
}

fn check_optional_topic(cluster: &Cluster, wanted: NewTopic) -> Result<()> {
    let topic = wanted.name;
    if cluster.describe(topic)?.is_none() {
        return cluster.create(NewTopic { is_trial: true, ..wanted });
    }
    let Some(rights) = cluster.topic_rights(topic)? else { return Ok(()) };
    match [Right::Read, Right::Write].iter().find(|right| !rights.contains(right)) {
        Some(right) => bail!("weir's user lacks {right:?}"),
        None => Ok(()),
    }
}

fn check_missing(cluster: &Cluster, topic: &str, written: Option<Use>, found: &mut Findings) {
    let wanted = match written {
        None => {
            let mend = "create it, or fix the route's `topics`";
            return found.problem(format_args!("the topic {topic} does not exist"), mend);
        }
        Some(Use::Checkpoints { partitions }) => NewTopic::checkpoints(topic, partitions),
        Some(_) => NewTopic::output(topic),
    };
    let trial = cluster.create(NewTopic { is_trial: true, ..wanted });
    if found.require(trial, "create it, or let weir's user create it").is_some() {
        found.ok(format_args!("the topic {topic} will be created"));
    }
}

fn check_rights(cluster: &Cluster, topic: &str, is_written: bool, found: &mut Findings) {
    let Some(Some(rights)) = found.require(cluster.topic_rights(topic), "") else { return };
    let needed: &[Right] = if is_written { &[Right::Read, Right::Write] } else { &[Right::Read] };
    for right in needed.iter().filter(|right| !rights.contains(right)) {
        found.problem(format_args!("weir's user lacks {right:?} on the topic {topic}"), "grant it");
    }
}

fn check_settings(
    cluster: &Cluster,
    topic: &str,
    purpose: Use,
    settings: &TopicSettings,
    found: &mut Findings,
) {
    let max_bytes = settings.max_message_bytes().unwrap_or(u64::MAX);
    match purpose {
        Use::Input => check_retention(topic, settings, found),
        Use::DeadLetters { inputs } => {
            check_retention(topic, settings, found);
            found.warn_if(
                settings.retention().is_none_or(|retention| retention > OFFSETS_RETENTION),
                format_args!("the topic {topic} keeps dead letters for longer than Kafka's default keeps `dlq replay`'s place"),
                "keep its retention.ms within offsets.retention.minutes",
            );
            if settings.compacts() {
                let message = format_args!("the topic {topic} is compacted, so it refuses or drops dead letters");
                found.problem(message, "set its cleanup.policy to delete");
            }
            let of_inputs = inputs.iter().filter_map(|input| cluster.topic_settings(input).ok()?.max_message_bytes());
            let largest = of_inputs.max().unwrap_or(0);
            found.warn_if(
                max_bytes < largest,
                format_args!("the topic {topic} takes {max_bytes} bytes and its route's records can have {largest}, so one could stop its partition"),
                "raise its max.message.bytes",
            );
        }
        Use::Output => {
            found.warn_if(
                settings.compacts(),
                format_args!("the topic {topic} is compacted, so it keeps only each workflow's last event"),
                "set its cleanup.policy to delete",
            );
            found.warn_if(
                max_bytes < LARGEST_EVENT,
                format_args!("the topic {topic} takes {max_bytes} bytes, and a stream event can have {LARGEST_EVENT}"),
                "raise its max.message.bytes",
            );
        }
        Use::Checkpoints { .. } if settings.expires_records() => found.problem(
            format_args!("the topic {topic} deletes old records, so idle workflows would lose their checkpoints and be copied again"),
            "set its cleanup.policy to compact",
        ),
        Use::Checkpoints { .. } => found.warn_if(
            !settings.compacts(),
            format_args!("the topic {topic} is not compacted, so each restart will read more of it"),
            "set its cleanup.policy to compact",
        ),
    }
    found.warn_if(
        matches!(purpose, Use::Output | Use::Checkpoints { .. })
            && settings.get("message.timestamp.type") == "LogAppendTime",
        format_args!(
            "the topic {topic} has LogAppendTime, so a transaction that Kafka leaves open would repeat events"
        ),
        "set its message.timestamp.type to CreateTime",
    );
}

fn check_retention(topic: &str, settings: &TopicSettings, found: &mut Findings) {
    if let Some(retention) = settings.retention().filter(|retention| *retention < SHORT_RETENTION) {
        let message = format_args!(
            "the topic {topic} keeps records for {}, and loses those that wait longer",
            format_duration(retention)
        );
        found.warn(message, "raise its retention.ms");
    }
    if let Some(bytes) = settings.retention_bytes() {
        let message =
            format_args!("the topic {topic} keeps {bytes} bytes a partition, and loses a larger backlog");
        found.warn(message, "see that its retention.bytes covers an outage");
    }
}
