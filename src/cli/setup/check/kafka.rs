//! Checks of the Kafka cluster: its version, and the rights that weir will need on groups and transactions.

use anyhow::Result;
use rdkafka::producer::Producer as _;

use super::findings::{Findings, Level};
use super::topics;
use crate::config::{Config, Route};
use crate::kafka::{self, ApiVersions, Cluster, OLDEST_RELEASE, Partition, Reader, Right};
use crate::{bridge, mirror};

pub fn check(config: &Config, found: &mut Findings) {
    let mend = "check kafka.brokers, and the security settings in kafka.properties";
    let Some(cluster) = found.require(Cluster::connect(&config.kafka), mend) else { return };
    found.ok(format_args!("Kafka answers at {}", config.kafka.brokers.join(",")));
    let of_routes = config.route_groups().into_iter();
    let groups: Vec<_> =
        of_routes.chain(config.mirrors.keys().map(|name| mirror::consumer_group(name))).collect();
    if let Some(group) = groups.first() {
        check_versions(config, group, found);
    }
    topics::check(config, &cluster, found);
    for group in &groups {
        check_group(&cluster, group, Level::Problem, found);
    }
    for (name, route) in &config.routes {
        check_offsets(&cluster, config, name, route, found);
        check_group(&cluster, &bridge::replay_group(name), Level::Warning, found);
    }
    for (name, mirror) in &config.mirrors {
        check_transactions(config, &mirror.checkpoint_topic(name), found);
    }
}

fn check_versions(config: &Config, group: &str, found: &mut Findings) {
    let versions =
        ApiVersions::ask(&config.kafka, group).map_err(|error| error.context("cannot tell Kafka's version"));
    let Some(versions) = found.require(versions, "") else { return };
    if !versions.are_supported() {
        let message = format_args!("Kafka is older than {OLDEST_RELEASE}, the oldest that weir supports");
        found.problem(message, "upgrade the brokers");
    }
    if config.kafka.uses_consumer_protocol() && !versions.have_consumer_protocol() {
        found.problem("`group.protocol: consumer` needs Kafka 4.0", "leave it out of kafka.properties");
    }
}

/// A new name for a route, or a slip in that of a group that is taken over, would read its topics again.
fn check_offsets(cluster: &Cluster, config: &Config, name: &str, route: &Route, found: &mut Findings) {
    let group = route.consumer_group(name);
    let find_unread = || -> Result<(Vec<Partition>, usize)> {
        let partitions = cluster.partitions_of(&config.inputs(route))?;
        let offsets = Reader::new(&cluster.settings, &group)?.committed(&partitions)?;
        let unread = partitions.iter().zip(offsets).filter(|(_, offset)| offset.is_none());
        Ok((unread.map(|(partition, _)| partition.clone()).collect(), partitions.len()))
    };
    // A missing topic or right has a finding of its own.
    let Ok((unread, all)) = find_unread() else { return };
    if !unread.is_empty()
        && let Ok(Some(warning)) =
            bridge::renamed::warning(cluster, &config.route_groups(), (&group, route.start_from), &unread)
    {
        found.warn(format_args!("routes.{name}: {warning}"), "");
    }
    if route.consumer_group.is_none() {
        return;
    }
    let with_offset = all - unread.len();
    let message =
        format!("the group {group} has offsets for {with_offset} of the route {name}'s {all} partitions");
    if with_offset == all {
        found.ok(message);
    } else {
        let mend = format!("the rest start from {}; is the name right?", String::from(route.start_from));
        found.warn(message, &mend);
    }
}

fn check_group(cluster: &Cluster, group: &str, level: Level, found: &mut Findings) {
    let may_read = match cluster.group_rights(group) {
        Ok(rights) => rights.is_none_or(|rights| rights.contains(&Right::Read)),
        Err(error) if kafka::is_denied(&error) => false,
        Err(error) => {
            return found.warn(error.context(format!("cannot test the rights on the group {group}")), "");
        }
    };
    if !may_read {
        let groups = if group.starts_with("weir-") { "groups that start with `weir-`" } else { "it" };
        let message = format_args!("weir's user may not use the group {group}");
        found.add(level, message, &format!("grant Read on {groups}"));
    }
}

/// Kafka can be asked only by trying. A shard's own ID would fence the running mirror, so this has one beside them.
fn check_transactions(config: &Config, checkpoint_topic: &str, found: &mut Findings) {
    let begin = || -> Result<()> {
        let producer = kafka::transactional_producer(&config.kafka, &format!("{checkpoint_topic}-check"))?;
        let outcome = producer.init_transactions(kafka::TIMEOUT);
        outcome.map_err(|error| kafka::fatal_error(producer.client()).unwrap_or(error.into()))
    };
    match begin() {
        Ok(()) => found.ok(format_args!("transactions can be begun for {checkpoint_topic}")),
        Err(error) if kafka::is_denied(&error) => found.problem(
            format_args!("weir's user may not use the transactional IDs that start with {checkpoint_topic}"),
            "grant Write on them",
        ),
        Err(error) => found.warn(
            error.context("cannot begin a transaction, as the mirror must"),
            "check the brokers' transaction.state.log settings",
        ),
    }
}
