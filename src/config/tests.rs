use std::time::Duration;

use super::*;

fn refusals(text: &str) -> Vec<String> {
    Config::parse(text).unwrap_err().iter().map(ToString::to_string).collect()
}

#[track_caller]
fn assert_refusals_start(text: &str, expected: &[&str]) {
    let errors = refusals(text);
    assert_eq!(errors.len(), expected.len(), "{errors:?}");
    errors.iter().zip(expected).for_each(|(error, start)| assert!(error.starts_with(start), "{error}"));
}

fn parsed(text: &str) -> Config {
    Config::parse(text).unwrap()
}

fn route(keys: &str) -> Route {
    parsed(&format!("routes: {{r: {{topics: t, {keys}}}}}")).routes.remove("r").unwrap()
}

#[test]
fn the_defaults_are_the_published_ones() {
    let config = parsed("routes: {orders: {topics: [orders]}}");
    let route = &config.routes["orders"];
    let Route { workflow, signal, accumulator, .. } = route;
    assert_eq!(
        (&*config.kafka.brokers[0], &*config.http.listen, config.buffer),
        ("127.0.0.1:9092", "127.0.0.1:9464", Size(64 * MIB))
    );
    assert_eq!(
        (route.format, &route.group_key, route.dead_letter_topic("orders")),
        (Format::Json, &KeySpec::kafka_key(), "weir.orders.dlq".into())
    );
    assert_eq!(
        [&workflow.r#type, &workflow.task_queue, &workflow.id].map(Template::to_string),
        ["weir.Accumulator", "weir", "accumulator-{group}"]
    );
    assert_eq!(
        (&*signal.name.to_string(), signal.rate, signal.linger, signal.max_bytes),
        ("add-items", 4.0, Span::millis(100), Size(256 * KIB))
    );
    let limits = (accumulator.inactivity, accumulator.max_wait, accumulator.max_items, accumulator.max_bytes);
    assert_eq!(limits, (Span::seconds(10), Span::seconds(300), 10_000, Size(512 * KIB)));
}

#[test]
fn values_are_read_as_people_write_them() {
    for spelling in ["10s", "10 seconds", "'10 sec'", "10000ms", "10S"] {
        let linger = route(&format!("signal: {{linger: {spelling}}}")).signal.linger;
        assert_eq!(linger.0, Duration::from_secs(10), "{spelling}");
    }
    for spelling in ["256KiB", "256kb", "256 KB", "262144", "0.25Mi"] {
        let max_bytes = route(&format!("signal: {{max_bytes: {spelling}}}")).signal.max_bytes;
        assert_eq!(max_bytes, Size(256 * KIB), "{spelling}");
    }
    let config = parsed(
        "kafka:\r\n  brokers: a:1, b:2\r\n  properties: {linger.ms: 5, check.crcs: true, sasl.password: 007}\r\n",
    );
    assert_eq!(*config.kafka.brokers, ["a:1", "b:2"]);
    let names = ["linger.ms", "check.crcs", "sasl.password"];
    assert_eq!(names.map(|name| config.kafka.property(name).unwrap()), ["5", "true", "007"]);
}

#[test]
fn a_file_may_have_a_byte_order_mark_or_be_utf_16() {
    let (file, text) = (tempfile::NamedTempFile::new().unwrap(), "\u{feff}buffer: 1MiB\r\n");
    for bytes in [text.as_bytes().to_vec(), text.encode_utf16().flat_map(u16::to_le_bytes).collect()] {
        std::fs::write(&file, bytes).unwrap();
        assert_eq!(parsed(&Config::read(file.path()).unwrap()).buffer, Size(MIB));
    }
}

#[test]
fn every_error_names_its_line_its_key_and_what_was_expected() {
    let text = "routes:\n  a:\n    topcs: [t]\n    signal:\n      rate: fast\n  b:\n    topics: t\n    group_key: order_id\nbuffer: lots\n";
    let expected = [
        "line 3: routes.a: unknown key `topcs`; did you mean `topics`?",
        "line 5: routes.a.signal.rate: expected a number, found `fast`",
        "line 8: routes.b.group_key: `order_id` is not a key path",
        "line 9: buffer: expected a size",
    ];
    assert_refusals_start(text, &expected);
}

#[test]
fn what_could_be_misread_or_break_a_promise_is_refused() {
    for (text, words) in [
        ("drain: 10", "with a unit"),
        ("buffer: 1MiB\nbuffer: 2MiB", "set twice"),
        ("kafka: {properties: {enable.auto.commit: true}}", "`enable.auto.commit` is refused"),
        ("kafka: {properties: {isolation.level: read_uncommitted}}", "`isolation.level` is refused"),
        ("buffer: ${WEIR_TEST_UNSET}", "WEIR_TEST_UNSET is not set"),
        ("routes: {r: {}}", "`topics` is missing"),
        ("routes: {r: {topics: t, format: avro}}", "needs `schema_registry.url`"),
        ("routes: {r: {topics: t, group_key: '{value.a}{value.b}'}}", "two groups one key"),
        ("mirrors: {m: {topic: t}}", "one of `query` and `workflow_ids`"),
        ("mirrors: {m: {topic: t, query: q, copy: outcomes, ack_signal: ack}}", "or set `copy: both`"),
        ("mirrors: {m: {topic: t, query: q, copy: outcomes, hints: true}}", "or set `copy: both`"),
        (
            "schema_registry: {url: 'http://r'}\nmirrors: {m: {topic: t, query: q, copy: outcomes, avro_subjects: {a: b}}}",
            "is `weir.outcome`",
        ),
    ] {
        assert!(refusals(text)[0].contains(words), "{text}: {:?}", refusals(text));
    }
}

#[test]
fn a_secret_is_never_read_as_yaml_or_repeated() {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, "hunter2: [#\n").unwrap();
    let reference = format!("'${{file:{}}}'", file.path().display());
    let config = parsed(&format!("temporal: {{api_key: {reference}}}"));
    assert_eq!(
        (config.temporal.api_key.as_ref().unwrap().expose(), config.secret_files()),
        ("hunter2: [#", vec![file.path().into()])
    );
    assert!(!format!("{config:?} {:?}", refusals(&format!("buffer: {reference}"))).contains("hunter2"));
}

#[test]
fn a_rate_above_five_draws_a_warning() {
    let warnings = |rate: u32| {
        parsed(&format!("routes: {{r: {{topics: t, signal: {{rate: {rate}}}}}}}")).warnings().len()
    };
    assert_eq!([5, 6].map(warnings), [0, 1]);
}

#[test]
fn hazards_are_found_only_where_ids_or_topics_can_meet() {
    let count = |text: String| parsed(&text).hazards().len();
    let ids = |a: &str, b: &str| {
        count(format!(
            "routes: {{a: {{topics: t, workflow: {{id: '{a}'}}}}, b: {{topics: u, workflow: {{id: '{b}'}}}}}}"
        ))
    };
    assert_eq!(ids("o-{group}", "o-eu-{group}"), 1);
    assert_eq!(ids("{route}/{group}", "{route}/{group}"), 0);
    assert_eq!(ids("{group}.a", "{group}.b"), 0);
    assert_eq!(ids("{topic}", "t{group}"), 1);
    let beside =
        |namespace| count(format!("routes: {{a: {{topics: t}}, b: {{topics: u, namespace: {namespace}}}}}"));
    assert_eq!(["default", "other"].map(beside), [1, 0]);
    let query = |query: &str| {
        count(format!("routes: {{a: {{topics: t}}}}\nmirrors: {{m: {{topic: t, query: \"{query}\"}}}}"))
    };
    assert_eq!(query("WorkflowType = 'weir.Accumulator'"), 1);
    assert_eq!(query("WorkflowType='Other'"), 0);
    assert_eq!(query("WorkflowType != 'Other'"), 1);
    assert_eq!(query("TaskQueue = 'x' OR Tenant = 'a'"), 1);
}

#[test]
fn a_case_is_laid_over_its_route_key_by_key() {
    let route = route(
        "workflow: {type: A, task_queue: q, memo: {a: 1}}, signal: {name: n, rate: 2}, cases: [{when: {key: a}, workflow: {type: B, memo: {b: 2}}, signal: {format: item}}, {workflow: null}]",
    );
    let outline = |Route { workflow, signal, .. }: &Route| {
        let Workflow { r#type: kind, task_queue, memo, .. } = workflow;
        format!("{kind} {task_queue} {:?} {} {:?} {}", memo.keys(), signal.name, signal.format, signal.rate)
    };
    let outlines: Vec<_> = route.by_case().iter().map(outline).collect();
    assert_eq!(outlines, [r#"B q ["a", "b"] n Item 2"#, r#"A q ["a"] n Batch 2"#]);
}

#[test]
fn an_error_under_cases_has_the_line_of_the_key_that_causes_it() {
    let text = "routes:\n  r:\n    topics: t\n    signal: {rate: 0}\n    cases:\n      - {}\n      - when: {key: a}\n        signal: {name: other}\n";
    let expected = [
        "line 6: routes.r.cases.0.when: a case with no `when` takes every record",
        "line 4: routes.r.signal.rate: expected",
        "line 8: routes.r.cases.1.signal.name: another name is for your own",
    ];
    assert_refusals_start(text, &expected);
    assert!(refusals(&text.replace("name: other", "rate: 1"))[0].starts_with("line 8: "));
}

#[test]
fn a_combination_that_makes_no_sense_is_refused_on_its_line() {
    let start = "delivery: start\n    workflow: {type: T, id: 'a-{item}'}";
    for (rest, offending, words) in [
        ("", "delivery: start", "needs a `workflow.type`"),
        ("delivery: start", "workflow: {type: T, id: '{topic}-{partition}'}", "nearly every record"),
        ("delivery: signal", "workflow: {id: '{offset}'}", "{offset} needs `delivery: start`"),
        ("delivery: signal", "workflow: {reuse: allow}", "is for `delivery: start`"),
        ("delivery: signal", "workflow: {args: [1]}", "starts no workflow"),
        ("delivery: signal", "accumulator: {clock: log}", "`delivery: signal_with_start`"),
        ("", "workflow: {type: T, task_queue: 'q-{tenant}'}", "unknown `{tenant}`"),
        ("", "workflow: {type: '{headers.kind}'}", "did you mean `header.kind`"),
        ("workflow: {type: T}", "signal: {name: 'on-{value'}", "with no `}`"),
        ("", "workflow: {task_queue: 'q-{header.tenant}'}", "list them in `worker.task_queues`"),
        ("", "accumulator: {activity: {name: '{header.kind}'}}", "takes none"),
        ("", "signal: {stream_topic: '{topic}'}", "takes none"),
        ("tombstones: flush", "workflow: {type: '{value.kind}'}", "a tombstone has no value.kind"),
        ("format: text", "workflow: {type: '{value.kind}'}", "have no fields"),
        ("", "workflow: {type: T, retry: {}}", "would lack its signals"),
        ("", "workflow: {start_at: value.due}", "is for your own `workflow.type`"),
        ("delivery: signal", "workflow: {start_at: value.due}", "cannot delay a signal"),
        ("", "workflow: {headers: {weir-positions: a}}", "weir's own"),
        (start, "payload: protobuf", "needs `format: protobuf`"),
        (&format!("{start}\n    item_value: value.a"), "payload: bytes", "the record's whole value"),
        ("", "namespace: 'shop-{header.tenant}'", "takes none"),
        ("", "workflow: {run_timeout: 1h}", "would lose its items"),
        ("", "workflow: {id: 'a-{value.id}'}", "make it the `group_key` or `item_key`"),
        (start, "missing_workflow: {wait: 5s}", "such as `delivery: signal`"),
        (start, "accumulator: {activity: {name: a}}", "would never run"),
        (start, "tombstones: flush", "sends none"),
        (start, "cases: [{missing_workflow: {then: skip}}]", "such as `delivery: signal`"),
        ("delivery: signal", "workflow: {when_open: queue}", "is for `delivery: start`"),
        ("delivery: start", "workflow: {type: T, when_open: queue, reuse: reject}", "run every record"),
        ("", "max_running: 5", "counts the workflows of `delivery: start`"),
        (start, "max_running: 0", "expected 1 to"),
        ("", "update: {name: a}", "is for `delivery: update`"),
        ("delivery: update", "update: {name: ' '}", "expected the update's name"),
        ("update: {name: a}", "delivery: update_with_start", "needs a `workflow.type`"),
        (start, "reply_topic: r", "`copy: outcomes`"),
        ("delivery: update\n    update: {name: a}", "reply_topic: t", "its own replies"),
        ("delivery: cancel", "tombstones: flush", "sends none"),
        ("", "resends: {keys: 5}", "expected 1000"),
        ("", "topic_pattern: a.*", "not both"),
        ("", "topic_pattern: '*.orders'", "not a regular expression"),
        ("", "start_from: yesterday", "a time with its zone"),
        ("", "max_calls_per_second: 0", "at least 1"),
        ("", "item_value: {id: order.id}", "not a key path"),
        ("", "consumer_group: weir-other", "the route other has this group too"),
    ] {
        let text =
            format!("routes:\n  other: {{topics: u}}\n  r:\n    {offending}\n    topics: t\n    {rest}\n");
        let errors = refusals(&text);
        assert_eq!(errors.len(), 1, "{errors:?}");
        assert!(errors[0].starts_with("line 4: ") && errors[0].contains(words), "{errors:?}");
    }
}

#[test]
fn defaults_may_be_written_out_under_any_delivery() {
    let written = route(
        "workflow: {reuse: reject}, missing_workflow: {wait: 1m, then: dead_letter}, start_from: earliest",
    );
    assert!(written.calls_alike(&route("delivery: signal_with_start")));
}

#[test]
fn a_time_to_start_from_is_read_as_people_write_it() {
    for spelling in
        ["2026-12-01", "2026-12-01T00:00:00Z", "'2026-12-01 01:00:00+01:00'", "2026-12-01T00:00:00.000z"]
    {
        let start_from = route(&format!("start_from: {spelling}")).start_from;
        assert_eq!(String::from(start_from), "2026-12-01T00:00:00+00:00");
    }
}

#[test]
fn a_pattern_matches_whole_names_and_none_of_weirs_own() {
    let text = "routes: {r: {topic_pattern: 'a|.*\\..*|_.*', dead_letter_topic: a.dead}}\nmirrors: {m: {query: q, topic: a.out, hint_topic: a.h}}";
    let config = parsed(text);
    let inputs = config.inputs(&config.routes["r"]);
    let own = ["a.dead", "a.out", "a.h", "weir.m.checkpoints", "weir.x.dlq"];
    let topics = ["a", "ab", "a.b", "__consumer_offsets"].into_iter().chain(own);
    assert_eq!(topics.filter(|topic| inputs.has(topic)).collect::<Vec<_>>(), ["a", "a.b"]);
}

#[test]
fn one_route_may_start_what_another_signals() {
    let meant = |one: &str, other: &str| {
        let route = |delivery| {
            format!("{{topics: t, delivery: {delivery}, workflow: {{type: T, id: 'o-{{group}}'}}}}")
        };
        let config = parsed(&format!("routes: {{a: {}, b: {}}}", route(one), route(other)));
        config.hazards().pop().map(|hazard| hazard.may_be_meant)
    };
    assert_eq!(meant("start", "signal"), None);
    assert_eq!(meant("signal", "signal"), Some(true));
    assert_eq!(meant("start", "start"), Some(false));
}

#[test]
fn a_key_with_no_path_and_other_systems_spellings_are_refused_with_their_mend() {
    for (keys, words) in [
        ("topics: t, item_key: '{{ value.id }}'", "names no path"),
        ("topics: t, group_key: [value.id, '{{none}}']", "names no path"),
        ("topics: t, group_key: headers.tenant", "did you mean `header.tenant`?"),
        ("topics: t, split: value, item_key: header.id", "needs a path into `value`"),
        ("topics: t, split: value, delivery: start, workflow: {type: T, id: 'o-{group}'}", "needs {item}"),
        ("topics: t, split: value, delivery: signal", "must be `skip`"),
        (
            "topics: t, split: value, signal: {format: item}, workflow: {type: T}",
            "choose `batch` or `stream`",
        ),
        ("topics: '^orders.*'", "`topic_pattern`"),
    ] {
        let errors = refusals(&format!("routes: {{r: {{{keys}}}}}"));
        assert!(errors[0].contains(words), "{errors:?}");
    }
    let warnings =
        |rule| parsed(&format!("routes:\n r:\n  topics: t\n  filter:\n   value.op: {rule}")).warnings();
    assert!(warnings("c,u")[0].contains("write a list") && warnings("'c,u'").is_empty());
}

#[test]
fn no_error_quotes_what_could_be_a_secret() {
    for text in [
        "kafka:\n  properties:\n    sasl.mechanism=PLAIN\n    sasl.password=madeup",
        "kafka: {properties: {sasl.password=madeup}}",
        "kafka: {properties: {sasl.password madeup}}",
        "kafka: {properties: {a=madeup, b: 1}}",
        "kafka: {sasl.password:madeup}",
        "kafka: {sasl.password=madeup, sasl.password=madeup}",
        "kafka:\n  brokers: a:1\n    sasl.password=madeup",
        "buffer: 1MiB\n  sasl.jaas.config=Module required user='madeup';",
        "schema_registry: https://user:madeup@host",
        "temporal: madeup",
        "schema_registry: {url: 'http://a', password: a,madeup}",
        "kafka: {properties: {sasl.password: a,madeup}}",
        "temporal: {tls: {enabled: '-----BEGIN madeup'}}",
        "temporal: {api_key: 'a${madeup}b'}",
    ] {
        let errors = refusals(text).join("\n");
        assert!(errors.starts_with("line ") && !errors.contains("madeup"), "{errors}");
    }
    assert!(Config::parse("kafka: {brokers: 'kafka.tokens.svc:9092, ssl.example:9093'}").is_ok());
}

#[test]
fn javas_properties_are_all_refused_at_once_and_so_is_a_misspelt_mechanism() {
    let errors = refusals(
        "kafka: {properties: {fetch.max.wait.ms: 5, basic.auth.user.info: 'a:b', ssl.truststore.location: t.jks,
         security.protocol: SASL_SSL, sasl.mechanism: SCRAM-SHA512}}",
    );
    let mends = [
        "`schema_registry.username`",
        "`fetch.wait.max.ms`",
        "`ssl.ca.location`",
        "did you mean `SCRAM-SHA-512`?",
    ];
    assert_eq!(errors.len(), 4, "{errors:?}");
    assert!(errors.iter().zip(mends).all(|(error, mend)| error.contains(mend)), "{errors:?}");
    let errors = refusals("kafka: {properties: {security.protocol: sasl_ssl, sasl.mechanisms: AWS_MSK_IAM}}");
    assert!(errors[0].contains("use OAUTHBEARER"));
}

#[test]
fn keys_that_start_with_x_hold_anchors() {
    let config = parsed(
        "x-a: &a {topics: t, x-b: &b 2}\nroutes: {x-c: &c {format: text}, x-r: {<<: [*a, *c], signal: {rate: *b}}}",
    );
    assert_eq!((config.routes.len(), config.routes["x-r"].signal.rate), (1, 2.0));
}
