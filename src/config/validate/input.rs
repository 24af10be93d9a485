//! What a route reads, and how it decodes that.

use super::findings::Violations;
use crate::config::*;

pub fn check(name: &str, route: &Route, config: &Config, found: &mut Violations) {
    match &route.topic_pattern {
        None => found.require(
            !route.topics.is_empty(),
            "topics",
            "the required key `topics` is missing; name at least one topic, or set `topic_pattern`",
        ),
        Some(pattern) => {
            found.require(route.topics.is_empty(), "topic_pattern", "set this or `topics`, not both");
            found.require(!pattern.written.is_empty(), "topic_pattern", "expected a regular expression");
        }
    }
    for topic in route.topics.iter() {
        if topic.contains(['^', '*', '\\', '|', '[', '+']) {
            let why = format!("`{topic}` is not a Kafka name; give a regular expression as `topic_pattern`");
            found.require(false, "topics", why);
        } else {
            found.kafka_name("topics", topic);
        }
    }
    consumer_group(name, route, config, found);
    if let Some(topic) = &route.dead_letter_topic {
        found.kafka_name("dead_letter_topic", topic);
    }
    let loops = route.topics.contains(&route.dead_letter_topic(name));
    found.require(!loops, "dead_letter_topic", "the route would read its own dead letters");
    if let Some(topic) = &route.reply_topic {
        found.kafka_name("reply_topic", topic);
        found.require(!route.topics.contains(topic), "reply_topic", "the route would read its own replies");
        found.require(
            *topic != route.dead_letter_topic(name),
            "reply_topic",
            "it is the route's dead-letter topic",
        );
    }
    let sides = [
        ("format", "schema", Some(route.format), &route.schema),
        ("key_format", "key_schema", route.key_format, &route.key_schema),
    ];
    for (format_key, schema_key, format, schema) in sides {
        let needs_schema = matches!(format, Some(Format::Avro | Format::Protobuf));
        let has_source = schema.is_some() || config.schema_registry.is_some();
        let why = format!("needs `schema_registry.url`, `schema_registry.glue` or `{schema_key}.file`");
        found.require(!needs_schema || has_source, format_key, why);
        let why = format!("needs `{format_key}: avro` or `protobuf`");
        found.require(needs_schema || schema.is_none(), schema_key, why);
        let fits = format == Some(Format::Protobuf) || !schema.as_ref().is_some_and(|it| it.length_prefix);
        found.require(
            fits,
            &format!("{schema_key}/length_prefix"),
            format!("needs `{format_key}: protobuf`"),
        );
    }
    if let Some(label) = &route.encoding {
        let known = encoding_rs::Encoding::for_label_no_replacement(label.as_bytes()).is_some();
        let why = format!("unknown code page `{label}`; expected one such as windows-1252 or shift_jis");
        found.require(known, "encoding", why);
    }
    for (key, spec) in [("group_key", Some(&route.group_key)), ("item_key", route.item_key.as_ref())] {
        let Some(spec) = spec else { continue };
        found.require(!spec.0.is_empty(), key, "expected a key path, such as value.order_id");
        spec.paths().for_each(|path| found.has_fields(key, path, route));
    }
    let format_fits = !route.json_in_string || route.format.has_fields();
    found.require(format_fits, "json_in_string", "needs `format: json`, `avro` or `protobuf`");
    let limit = &route.dead_letter_limit;
    found.require((0.0..=1.0).contains(&limit.share), "dead_letter_limit/share", "expected 0 to 1");
    let window_fits = (1..=1_000_000).contains(&limit.window);
    found.require(window_fits, "dead_letter_limit/window", "expected 1 to 1000000");
}

fn consumer_group(name: &str, route: &Route, config: &Config, found: &mut Violations) {
    let Some(group) = &route.consumer_group else { return };
    let is_name = !group.trim().is_empty() && group.len() <= 255 && !group.contains(char::is_control);
    found.require(is_name, "consumer_group", "expected a group's name");
    let is_reserved =
        group.starts_with("weir-") && (group.ends_with(":replay") || group.ends_with(":mirror"));
    let why = "weir keeps such names for replays and mirrors; choose another";
    found.require(!is_reserved, "consumer_group", why);
    for (other_name, other) in config.routes.iter().filter(|(other_name, _)| *other_name != name) {
        let why = format!(
            "the route {other_name} has this group too, and each would get only part of a shared topic; join them with `cases`, or give each its own"
        );
        found.require(other.consumer_group(other_name) != *group, "consumer_group", why);
    }
}
