//! Rules that span keys, or that a type alone cannot state.

mod accumulator;
mod delivery;
mod findings;
mod hazards;
mod input;
mod payload;
mod placeholders;
mod properties;
mod rules;

use self::findings::Violations;
use super::load::yaml::Node;
use super::*;
use crate::wire::checkpoint::OUTCOME_TOPIC;

pub fn errors(config: &Config, root: &Node, file: &str) -> Vec<ConfigError> {
    let mut found = Violations::new(root);
    servers(config, &mut found);
    for (name, route) in &config.routes {
        found.enter(&["routes", name]);
        found.kafka_name("", name);
        input::check(name, route, config, &mut found);
        rules::check(route, file, &mut found);
        delivery::check(route, &mut found);
    }
    for (name, settings) in &config.mirrors {
        found.enter(&["mirrors", name]);
        found.kafka_name("", name);
        mirror(name, settings, config, &mut found);
    }
    placeholders::refuse_in_plain_names(config, &mut found);
    found.into_errors()
}

fn servers(config: &Config, found: &mut Violations) {
    found.require(!config.kafka.brokers.is_empty(), "kafka/brokers", "expected at least one `host:port`");
    let addresses = [
        ("kafka/brokers", config.kafka.brokers.join(",")),
        ("temporal/address", config.temporal.address.clone().unwrap_or_default()),
    ];
    for (key, address) in addresses {
        // Logs show addresses, and YAML joins a pasted line to the one above it.
        let is_pasted =
            address.contains(['=', '@']) || [" sasl.", " ssl."].iter().any(|start| address.contains(start));
        found.require(!is_pasted, key, "expected `host:port`, and found what may be a secret");
    }
    properties::check(&config.kafka, found);
    let has_port = config.http.listen.rsplit_once(':').is_some_and(|(_, port)| port.parse::<u16>().is_ok());
    found.require(has_port, "http/listen", "expected `host:port`, such as 127.0.0.1:9464");
    found.kafka_name("control_topic", &config.control_topic);
    found.require(config.buffer.0 >= 64 * KIB, "buffer", "expected at least 64KiB");
    found.require(config.worker.cached_workflows >= 2, "worker/cached_workflows", "expected at least 2");
    found.require(config.worker.memory.0 >= MIB, "worker/memory", "expected at least 1MiB");
    found.tls("temporal/tls", &config.temporal.tls);
    for (key, service) in
        [("schema_registry", &config.registry_service()), ("temporal/codec", &config.temporal.codec)]
    {
        let Some(service) = service else { continue };
        let is_http =
            reqwest::Url::parse(service.url.expose()).is_ok_and(|url| url.scheme().starts_with("http"));
        found.require(is_http, &format!("{key}/url"), "expected a URL that starts with http:// or https://");
        let has_one_login = service.token.is_none() || service.username.is_none();
        found.require(has_one_login, key, "set `token` or `username`, not both");
        found.tls(&format!("{key}/tls"), &service.tls);
    }
    if let Some(registry) = &config.schema_registry {
        schema_registry(registry, found);
    }
    if let Some(storage) = &config.temporal.external_storage {
        s3(&storage.s3, found);
    }
}

fn s3(S3Config { bucket, region, endpoint, driver_name }: &S3Config, found: &mut Violations) {
    let key = |name| format!("temporal/external_storage/s3/{name}");
    found.require(is_bucket(bucket), &key("bucket"), "expected a bucket's name, with no s3:// and no path");
    found.region(&key("region"), region);
    found.endpoint(&key("endpoint"), endpoint);
    found.require(!driver_name.is_empty(), &key("driver_name"), "expected a name");
}

fn schema_registry(registry: &SchemaRegistry, found: &mut Violations) {
    let SchemaRegistry { url, username, password, token, tls, glue } = registry;
    found.require(url.is_some() != glue.is_some(), "schema_registry", "set one of `url` and `glue`");
    let Some(glue) = glue else { return };
    let has_login = username.is_some() || password.is_some() || token.is_some() || tls.is_some();
    let why = "`glue` takes AWS's credentials, so leave out `username`, `password`, `token` and `tls`";
    found.require(!has_login, "schema_registry", why);
    found.region("schema_registry/glue/region", &glue.region);
    found.endpoint("schema_registry/glue/endpoint", &glue.endpoint);
}

fn mirror(name: &str, mirror: &Mirror, config: &Config, found: &mut Violations) {
    let has_one_source = mirror.query.is_some() == mirror.workflow_ids.is_empty();
    found.require(has_one_source, "", "set one of `query` and `workflow_ids`");
    let is_query = mirror.query.as_ref().is_none_or(|query| !query.trim().is_empty());
    found.require(is_query, "query", "expected a visibility query");
    mirror.output_topics().for_each(|topic| found.kafka_name("topic", topic));
    let checkpoints = mirror.checkpoint_topic(name);
    found.kafka_name("checkpoint_topic", &checkpoints);
    let shared = config.mirrors.iter().any(|(other_name, other)| {
        other.output_topics().any(|topic| *topic == checkpoints)
            || (other_name != name && other.checkpoint_topic(other_name) == checkpoints)
    });
    found.require(!shared, "checkpoint_topic", "each mirror needs a checkpoint topic of its own");
    if let Some(hints) = mirror.hint_topic(name) {
        // Only a name that was chosen: the default is as fit as the checkpoints' default.
        mirror.hint_topic.iter().for_each(|topic| found.kafka_name("hint_topic", topic));
        let is_input = config.routes.values().any(|route| route.topics.contains(&hints));
        let shared = config.mirrors.iter().any(|(other_name, other)| {
            other.output_topics().any(|topic| *topic == hints)
                || other.checkpoint_topic(other_name) == hints
                || (other_name != name && other.hint_topic(other_name).as_ref() == Some(&hints))
        });
        found.require(!is_input && !shared, "hint_topic", "each mirror needs a hint topic of its own");
    }
    found.require(mirror.max_calls_per_second >= 1, "max_calls_per_second", "expected at least 1");
    found.require(mirror.max_lists_per_second >= 1, "max_lists_per_second", "expected at least 1");
    found.require(mirror.checkpoint_partitions >= 1, "checkpoint_partitions", "expected at least 1");
    found.require(mirror.poll_interval >= Span::millis(10), "poll_interval", "expected at least 10ms");
    found.require(mirror.checkpoint_ttl >= Span::seconds(1), "checkpoint_ttl", "expected at least 1s");
    let has_registry = mirror.avro_subjects.is_empty() || config.registry_service().is_some();
    found.require(has_registry, "avro_subjects", "needs `schema_registry.url`");
    if !mirror.copy.has_streams() {
        refuse_keys_of_streams(mirror, found);
    }
}

fn refuse_keys_of_streams(mirror: &Mirror, found: &mut Violations) {
    let why = "this is for streams, and `copy: outcomes` reads none; leave it out, or set `copy: both`";
    for (key, is_in_use) in [
        ("stream_topics", !mirror.stream_topics.is_empty()),
        ("topics", !mirror.topics.is_empty()),
        ("closing_record", mirror.closing_record),
        ("ack_signal", mirror.ack_signal.is_some()),
        ("hints", mirror.hints && found.is_set("hints")),
        ("hint_topic", mirror.hint_topic.is_some()),
        ("max_long_polls", mirror.max_long_polls > 0 && found.is_set("max_long_polls")),
    ] {
        found.require(!is_in_use, key, why);
    }
    let is_for_outcomes = mirror.avro_subjects.keys().all(|stream_topic| stream_topic == OUTCOME_TOPIC);
    let why = format!("with `copy: outcomes`, the only stream topic is `{OUTCOME_TOPIC}`");
    found.require(is_for_outcomes, "avro_subjects", why);
}

pub fn warnings(config: &Config) -> Vec<String> {
    let mut warnings = Vec::new();
    if config.kafka.has_large_records && config.buffer.0 < config.routes.len() * 96 * MIB {
        warnings.push("buffer has under 96MiB for each route: one held group's largest records can fill that, and its neighbours then wait".into());
    }
    for (name, route) in &config.routes {
        warnings.extend(payload::warning(route).map(|why| format!("routes.{name}.payload {why}")));
        if route.signal.rate > 5.0 {
            warnings.push(format!("routes.{name}.signal.rate is above 5: a workflow's tasks back up, and it may fail to continue as new"));
        }
        for (key, size) in [("signal", route.signal.max_bytes), ("accumulator", route.accumulator.max_bytes)]
        {
            if size.0 > MIB {
                warnings.push(format!("routes.{name}.{key}.max_bytes is above 1MiB: weir uses 1MiB, to stay inside Temporal's payload limit"));
            }
        }
        let mixes_groups = |case: &Route| {
            let makes_batches =
                case.uses_accumulator() || (case.delivery.starts_activities() && case.sends_batches());
            makes_batches && !case.workflow.id.uses(Variable::Group)
        };
        if route.by_case().iter().any(mixes_groups) {
            warnings.push(format!("routes.{name}.workflow.id has no {{group}}: groups share a workflow, and its batches bear the first group's name"));
        }
        warnings.extend(rules::warnings(route).into_iter().map(|why| format!("routes.{name}.{why}")));
        let skips =
            |case: &&Route| case.delivery.runs_each_record() && case.workflow.when_open == WhenOpen::Skip;
        for case in route.by_case().iter().filter(skips) {
            warnings.extend(start_id_warning(case).map(|why| format!("routes.{name}.workflow.id {why}")));
            let id = &case.workflow.id;
            if case.workflow.reuse == Reuse::Allow && !id.uses(Variable::Offset) && !id.uses(Variable::Item) {
                warnings.push(format!("routes.{name}.workflow.reuse is `allow`: a record is skipped while its workflow's last run is still open, as many are in a backlog; set `when_open: queue`, or put {{item}} in workflow.id, to run them all"));
            }
        }
    }
    warnings
}

fn start_id_warning(route: &Route) -> Option<&'static str> {
    let uses = |variable| route.workflow.id.uses(variable);
    if route.workflow.id == Template::default_workflow_id() {
        Some("is accumulator-{group}, so only a group's first record starts a workflow; set it")
    } else if uses(Variable::Group) || uses(Variable::Item) {
        None
    } else if !uses(Variable::Offset) {
        Some("has no {group}, {item} or {offset}, so most records will pass for duplicates")
    } else if !uses(Variable::Partition) {
        Some("has {offset} and no {partition}: records of two partitions would pass for duplicates")
    } else if route.topics.len() != 1 && !uses(Variable::Topic) {
        Some("has {offset} and no {topic}: records of two topics would pass for duplicates")
    } else {
        None
    }
}
