//! Rules that span keys, or that a type alone cannot state.

use super::*;

/// librdkafka properties that weir depends on: the name, the one value that is accepted, and why.
const RESERVED_PROPERTIES: &[(&str, Option<&str>, &str)] = &[
    ("enable.auto.commit", Some("false"), "offsets would be committed before their records reach Temporal"),
    ("auto.commit.enable", Some("false"), "offsets would be committed before their records reach Temporal"),
    ("enable.auto.offset.store", Some("false"), "weir chooses the offsets to commit"),
    ("isolation.level", Some("read_committed"), "aborted records would be delivered"),
    (
        "partition.assignment.strategy",
        Some("cooperative-sticky"),
        "handovers depend on cooperative rebalancing",
    ),
    ("enable.idempotence", Some("true"), "retried writes could repeat or change order"),
    ("acks", Some("all"), "an acknowledged dead letter or event could be lost"),
    ("request.required.acks", Some("all"), "an acknowledged dead letter or event could be lost"),
    ("delivery.report.only.error", Some("false"), "weir waits for each write's report"),
    ("enable.partition.eof", None, "weir sets it for each consumer"),
    ("partitioner", Some("murmur2_random"), "a workflow's events must stay on one partition"),
    ("group.id", None, "a route's group is weir-<route name>"),
    ("transactional.id", None, "each mirror partition has its own"),
    ("bootstrap.servers", None, "set kafka.brokers"),
    ("metadata.broker.list", None, "set kafka.brokers"),
];

/// The accumulator carries its keys through continue-as-new, inside one payload.
const MAX_DEDUP_KEYS: u32 = 25_000;

#[derive(Default)]
struct Findings {
    errors: Vec<ConfigError>,
    /// The keys above those being checked.
    scope: Vec<String>,
}

impl Findings {
    fn enter(&mut self, scope: &[&str]) {
        self.scope = scope.iter().map(|key| key.to_string()).collect();
    }

    fn require(&mut self, holds: bool, key: &str, message: impl Into<String>) {
        if !holds {
            let path =
                self.scope.iter().cloned().chain(key.split_terminator('/').map(String::from)).collect();
            self.errors.push(ConfigError { line: None, path, message: message.into() });
        }
    }

    fn size(&mut self, key: &str, size: Size, least: usize, most: usize) {
        let range = format!("expected {} to {}", String::from(Size(least)), String::from(Size(most)));
        self.require((least..=most).contains(&size.0), key, range);
    }

    fn kafka_name(&mut self, key: &str, name: &str) {
        let legal = name.chars().all(|c| c.is_ascii_alphanumeric() || "._-".contains(c));
        let message =
            format!("`{name}` is not a Kafka name: expected 1 to 249 letters, digits, `.`, `_` or `-`");
        self.require(legal && (1..250).contains(&name.len()), key, message);
    }

    fn tls(&mut self, key: &str, tls: &Option<Tls>) {
        let paired = tls.as_ref().is_none_or(|tls| tls.cert_file.is_some() == tls.key_file.is_some());
        self.require(paired, key, "`cert_file` and `key_file` go together");
    }
}

pub fn errors(config: &Config) -> Vec<ConfigError> {
    let mut found = Findings::default();
    servers(config, &mut found);
    for (name, route) in &config.routes {
        found.enter(&["routes", name]);
        found.kafka_name("", name);
        input(name, route, config, &mut found);
        delivery(route, &mut found);
        accumulator(route, &mut found);
    }
    for (name, settings) in &config.mirrors {
        found.enter(&["mirrors", name]);
        found.kafka_name("", name);
        mirror(name, settings, config, &mut found);
    }
    found.errors
}

fn servers(config: &Config, found: &mut Findings) {
    found.require(!config.kafka.brokers.is_empty(), "kafka/brokers", "expected at least one `host:port`");
    for (name, accepted, why) in RESERVED_PROPERTIES {
        let value = config.kafka.property(name).map(|value| if value == "-1" { "all" } else { value });
        let harmless =
            value.is_none_or(|value| accepted.is_some_and(|accepted| value.eq_ignore_ascii_case(accepted)));
        found.require(harmless, &format!("kafka/properties/{name}"), format!("`{name}` is refused: {why}"));
    }
    let start = config.kafka.property("auto.offset.reset");
    let known_start = start.is_none_or(|start| ["earliest", "smallest", "beginning"].contains(&start));
    let skips = "`auto.offset.reset` is refused: it could skip records; to start a new group late, set its offsets first";
    found.require(known_start, "kafka/properties/auto.offset.reset", skips);
    let has_port = config.http.listen.rsplit_once(':').is_some_and(|(_, port)| port.parse::<u16>().is_ok());
    found.require(has_port, "http/listen", "expected `host:port`, such as 127.0.0.1:9464");
    found.require(config.buffer.0 >= 64 * KIB, "buffer", "expected at least 64KiB");
    found.require(config.worker.cached_workflows >= 2, "worker/cached_workflows", "expected at least 2");
    found.require(config.worker.memory.0 >= MIB, "worker/memory", "expected at least 1MiB");
    found.tls("temporal/tls", &config.temporal.tls);
    for (key, service) in
        [("schema_registry", &config.schema_registry), ("temporal/codec", &config.temporal.codec)]
    {
        let Some(service) = service else { continue };
        let is_http =
            reqwest::Url::parse(service.url.expose()).is_ok_and(|url| url.scheme().starts_with("http"));
        found.require(is_http, &format!("{key}/url"), "expected a URL that starts with http:// or https://");
        found.require(
            service.token.is_none() || service.username.is_none(),
            key,
            "set `token` or `username`, not both",
        );
        found.tls(&format!("{key}/tls"), &service.tls);
    }
}

fn input(name: &str, route: &Route, config: &Config, found: &mut Findings) {
    found.require(!route.topics.is_empty(), "topics", "expected at least one topic");
    route.topics.iter().for_each(|topic| found.kafka_name("topics", topic));
    if let Some(topic) = &route.dead_letter_topic {
        found.kafka_name("dead_letter_topic", topic);
    }
    let loops = route.topics.contains(&route.dead_letter_topic(name));
    found.require(!loops, "dead_letter_topic", "the route would read its own dead letters");
    let sides = [
        ("format", "schema", Some(route.format), &route.schema),
        ("key_format", "key_schema", route.key_format, &route.key_schema),
    ];
    for (format_key, schema_key, format, schema) in sides {
        let needs_schema = matches!(format, Some(Format::Avro | Format::Protobuf));
        let has_source = schema.is_some() || config.schema_registry.is_some();
        found.require(
            !needs_schema || has_source,
            format_key,
            format!("needs `schema_registry.url` or `{schema_key}.file`"),
        );
        found.require(
            needs_schema || schema.is_none(),
            schema_key,
            format!("needs `{format_key}: avro` or `protobuf`"),
        );
    }
    if let Some(label) = &route.encoding {
        let known = encoding_rs::Encoding::for_label_no_replacement(label.as_bytes()).is_some();
        found.require(
            known,
            "encoding",
            format!("unknown code page `{label}`; expected one such as windows-1252 or shift_jis"),
        );
    }
    for (key, spec) in [("group_key", Some(&route.group_key)), ("item_key", route.item_key.as_ref())] {
        let Some(KeySpec(recipes)) = spec else { continue };
        found.require(!recipes.is_empty(), key, "expected a key path, such as value.order_id");
        for piece in recipes.iter().flat_map(|recipe| &recipe.0) {
            let Piece::Hole(path) = piece else { continue };
            let format = if path.root == Root::Value { Some(route.format) } else { route.key_format };
            let flat = matches!(format, Some(Format::Text | Format::Bytes));
            found.require(
                !flat || path.steps.is_empty(),
                key,
                format!("`{path}` looks inside text or bytes, which have no fields"),
            );
        }
    }
    let in_value = route.item_value.as_ref().is_none_or(|path| path.root == Root::Value);
    found.require(in_value, "item_value", "expected a path that starts at `value`");
    found.require(
        !route.json_in_string || route.format == Format::Json,
        "json_in_string",
        "needs `format: json`",
    );
    for (key, rules) in [("filter", &route.filter), ("exclude", &route.exclude)] {
        found.require(
            rules.values().all(|values| !values.is_empty()),
            key,
            "expected a value or a list for each path",
        );
    }
    let limit = &route.dead_letter_limit;
    found.require((0.0..=1.0).contains(&limit.share), "dead_letter_limit/share", "expected 0 to 1");
    found.require(
        (1..=1_000_000).contains(&limit.window),
        "dead_letter_limit/window",
        "expected 1 to 1000000",
    );
}

fn delivery(route: &Route, found: &mut Findings) {
    let (workflow, signal) = (&route.workflow, &route.signal);
    for (key, text) in [
        ("workflow/type", &workflow.r#type),
        ("workflow/task_queue", &workflow.task_queue),
        ("signal/name", &signal.name),
    ] {
        found.require(!text.trim().is_empty(), key, "expected a name");
    }
    found.require(
        !workflow.id.pieces.is_empty(),
        "workflow/id",
        "expected a template such as accumulator-{group}",
    );
    found.require(workflow.shards >= 1, "workflow/shards", "expected at least 1");
    let shards_used = workflow.shards <= 1 || workflow.id.uses(Variable::Shard);
    found.require(shards_used, "workflow/shards", "needs {shard} in `workflow.id`");
    let flush_reaches_group = workflow.shards <= 1 || route.tombstones != Tombstones::Flush;
    found.require(
        flush_reaches_group,
        "tombstones",
        "`flush` cannot be used with `workflow.shards`: a tombstone goes to one workflow",
    );
    found.require(
        (0.001..=10_000.0).contains(&signal.rate),
        "signal/rate",
        "expected signals a second, from 0.001 to 10000",
    );
    found.require(signal.max_in_flight >= 1, "signal/max_in_flight", "expected at least 1");
    found.require(signal.max_bytes.0 >= 1, "signal/max_bytes", "expected at least 1 byte");
    // The accumulator must reach its own point of rollover before the guard holds its lane.
    let (least_bytes, least_events) = if route.uses_accumulator() { (6 * MIB, 5_000) } else { (KIB, 10) };
    found.size("guard/max_bytes", route.guard.max_bytes, least_bytes, 40 * MIB);
    let events_fit = (least_events..=45_000).contains(&route.guard.max_events);
    found.require(events_fit, "guard/max_events", format!("expected {least_events} to 45000"));
}

fn accumulator(route: &Route, found: &mut Findings) {
    found.require(
        route.accumulator.clock == Clock::Arrival || route.signal.format == SignalFormat::Batch,
        "accumulator/clock",
        "`log` needs `signal.format: batch`: only such a signal can say that its window closes",
    );
    if !route.uses_accumulator() {
        return;
    }
    let own_type = "is for your own `workflow.type`";
    found.require(route.workflow.args.is_none(), "workflow/args", own_type);
    found.require(route.signal.format != SignalFormat::Item, "signal/format", format!("`item` {own_type}"));
    found.require(
        route.signal.name == Signal::default().name,
        "signal/name",
        format!("another name {own_type}"),
    );
    let settings = &route.accumulator;
    let activity = settings.activity.as_ref();
    let spans = [
        ("accumulator/inactivity", Some(settings.inactivity)),
        ("accumulator/max_wait", Some(settings.max_wait)),
        ("accumulator/activity/timeout", activity.map(|activity| activity.timeout)),
        (
            "accumulator/activity/retry/initial_interval",
            activity.map(|activity| activity.retry.initial_interval),
        ),
    ];
    for (key, span) in spans {
        found.require(span.is_none_or(|span| span.as_millis() > 0), key, "expected at least 1ms");
    }
    found.require(settings.max_items >= 1, "accumulator/max_items", "expected at least 1");
    found.require(settings.max_bytes.0 >= 1, "accumulator/max_bytes", "expected at least 1 byte");
    found.require(
        settings.dedup_keys <= MAX_DEDUP_KEYS,
        "accumulator/dedup_keys",
        format!("expected at most {MAX_DEDUP_KEYS}"),
    );
    if let Some(Activity { name, retry, .. }) = activity {
        found.require(!name.trim().is_empty(), "accumulator/activity/name", "expected a name");
        found.require(
            (1.0..=100.0).contains(&retry.backoff),
            "accumulator/activity/retry/backoff",
            "expected 1 to 100",
        );
        let ordered = retry.max_interval >= retry.initial_interval;
        found.require(
            ordered,
            "accumulator/activity/retry/max_interval",
            "expected at least `initial_interval`",
        );
    }
}

fn mirror(name: &str, mirror: &Mirror, config: &Config, found: &mut Findings) {
    found.require(
        mirror.query.is_some() == mirror.workflow_ids.is_empty(),
        "",
        "set one of `query` and `workflow_ids`",
    );
    found.require(
        mirror.query.as_ref().is_none_or(|query| !query.trim().is_empty()),
        "query",
        "expected a visibility query",
    );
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
    let has_registry = mirror.avro_subjects.is_empty() || config.schema_registry.is_some();
    found.require(has_registry, "avro_subjects", "needs `schema_registry.url`");
}

pub fn warnings(config: &Config) -> Vec<String> {
    let mut warnings = Vec::new();
    for (name, route) in &config.routes {
        if route.signal.rate > 5.0 {
            warnings.push(format!("routes.{name}.signal.rate is above 5: a workflow's tasks back up, and it may fail to continue as new"));
        }
        for (key, size) in [("signal", route.signal.max_bytes), ("accumulator", route.accumulator.max_bytes)]
        {
            if size.0 > MIB {
                warnings.push(format!("routes.{name}.{key}.max_bytes is above 1MiB: weir uses 1MiB, to stay inside Temporal's payload limit"));
            }
        }
        if route.uses_accumulator() && !route.workflow.id.uses(Variable::Group) {
            warnings.push(format!("routes.{name}.workflow.id has no {{group}}: groups share a workflow, and its batches bear the first group's name"));
        }
    }
    warnings
}
