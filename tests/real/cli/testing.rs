//! `weir test`, which needs no servers.

use crate::support::*;

const PROTO: &str = r#"syntax = "proto3"; package shop; message Paid { string order_id = 1; int64 cents = 2; } message Left { string order_id = 1; }"#;

fn run(config: &str, tests: &str, more: &[&str]) -> Finished {
    let folder = tempfile::tempdir().unwrap();
    let avro = r#"{"type": "record", "name": "Key", "fields": [{"name": "id", "type": "long"}]}"#;
    for (name, text) in [("weir.yaml", config), ("t.yaml", tests), ("p.proto", PROTO), ("k.avsc", avro)] {
        std::fs::write(folder.path().join(name), text).unwrap();
    }
    finish(weir().current_dir(&folder).args(["test", "t.yaml"]).args(more))
}

#[test]
fn each_recipe_passes_its_tests_whose_file_fits_its_schema() {
    let path = repository("examples/recipes/weir.test.yaml");
    let config = path.with_file_name("weir.yaml");
    let [tests, routes] = [&path, &config].map(|file| std::fs::read_to_string(file).unwrap());
    let names = routes.lines().filter_map(|line| line.strip_prefix("  ")?.strip_suffix(':'));
    let names = Vec::from_iter(names.filter(|name| !name.starts_with(' ')));
    assert_eq!(names.len(), 6);
    for name in names {
        assert_has(&tests, &[&format!("route: {name}\n")]);
    }
    let finished = finish(weir().args(["test", "-c"]).arg(&config).arg(&path));
    assert_eq!(finished.stderr, "");
    assert_has(&finished.ok(), &["11 passed, 0 failed"]);
    assert_fits_schema(&path);
}

pub fn assert_fits_schema(path: &std::path::Path) {
    finish(python("tests/python/validate.py").arg(repository("schemas")).arg("test").arg(path)).ok();
}

#[test]
fn a_failure_shows_each_difference_and_exits_with_1() {
    let config = "routes: {r: {topics: t, split: value, group_key: value.id, filter: value.n > 0}}";
    let tests = r#"tests:
- {name: right, record: {value: {id: 007, n: 1.10}}, expect: {fate: delivered, argument: {n: 1.1, id: "007"}}}
- name: wrong
  record: {value: [{id: a, n: 1, lines: [1, 2]}, {id: b, n: 0}]}
  expect:
  - {fate: delivered, workflow_id: b, delivery: start, argument: {id: a, n: "1", lines: [1], note: null}}
  - {fate: delivered}
- {record: {value_text: "{\"id\":1,\"n\":1}\n{\"id\":2,\"n\":1}"}, expect: {fate: delivered}}
"#;
    let finished = run(config, tests, &[]);
    assert_has(
        &finished.stdout,
        &[
            "ok     t.yaml: right",
            "FAILED t.yaml: wrong",
            r#"event 0: workflow_id: expected "b", got "accumulator-a""#,
            r#"delivery: expected "start", got "signal_with_start""#,
            r#"argument.n: expected "1", got 1"#,
            "argument.lines[1]: expected nothing, got 2",
            "argument.note: expected null, got nothing",
            "event 1: fate: expected delivered, got skipped",
            "where value.n is 0",
            "FAILED t.yaml: test 3",
            "events: expected 1, got 2",
            "1 passed, 2 failed",
        ],
    );
    finished.fails(1);
}

#[test]
fn protobuf_and_avro_are_written_with_local_schemas_and_no_secret_is_needed() {
    let config = r#"
kafka: {properties: {sasl.password: "${WEIR_UNSET}"}}
schema_registry: {url: "${file:/no/such/file}"}
routes:
  local:
    topics: t
    format: protobuf
    schema: {file: p.proto, message: shop.Paid, length_prefix: true}
    key_format: avro
    key_schema: {file: k.avsc}
    group_key: key.id
    filter: value.cents > 100
    payload: protobuf
    delivery: start
    workflow: {type: Pay, task_queue: q, id: "pay-{group}-{date}", args: ["{value}", "{schema.name}"]}
  registered: {topics: u, format: protobuf, group_key: schema.name, tombstones: flush, cases: [{when: {header.a: 1}, item_value: {id: value.order_id}}]}
  flushing: {topics: v, tombstones: flush}
"#;
    let tests = r#"tests:
- route: local
  record: {key: {id: 7}, value: {order_id: A, cents: 101}, timestamp: 2026-03-04T05:06:07Z}
  expect: {fate: delivered, workflow_id: pay-7-2026-03-04, workflow_type: Pay, argument: {orderId: A, cents: "101"}, args: [CgFBEGU=, shop.Paid]}
- {route: local, record: {key: {id: 7}, value: {order_id: A}}, expect: {fate: skipped}}
- route: registered
  record: {schema: {file: p.proto, name: shop.Left}, value: {orderId: A}, headers: {a: 1}}
  expect: {fate: delivered, group: shop.Left, task_queue: weir, argument: {id: A}}
- {route: flushing, record: {key: 12}, expect: {fate: flushed, group: 12}}
"#;
    assert_has(&run(config, tests, &[]).ok(), &["4 passed"]);
    assert_has(&run(config, tests, &["-r", "local"]).ok(), &["2 passed"]);
}

#[test]
fn a_mistake_in_a_test_is_named_and_exits_with_2() {
    let config = "{schema_registry: {url: 'http://127.0.0.1:1'}, routes: {a: {topics: t}, b: {topics: u, format: avro}}}";
    for (test, words) in [
        ("", "there is no test to run"),
        (
            "{route: a, record: {}, expect: {fate: skipped, workfow_id: a}}",
            "line 1: tests.expect: unknown key `workfow_id`; did you mean",
        ),
        ("{route: a, record: {}, expect: {workflow_id: a}}", "`fate` is missing"),
        ("{record: {}, expect: {fate: skipped}}", "t.yaml: test 1: the configuration has several routes"),
        ("{route: c, record: {}, expect: {fate: skipped}}", "there is no route `c`"),
        ("{route: a, record: {topic: u}, expect: {fate: skipped}}", "the route does not read u"),
        ("{route: a, record: {value: 1, value_hex: '01'}, expect: {fate: skipped}}", "set one of"),
        ("{route: b, record: {value: {}}, expect: {fate: dead_letter}}", "its schema is in the registry"),
        (
            "{route: b, record: {value: {id: x}, schema: {file: k.avsc}}, expect: {fate: dead_letter}}",
            "field id: expected a whole number",
        ),
        (
            "{route: b, record: {value_hex: '000000000902'}, expect: {fate: dead_letter}}",
            "schema ID 9, which is not under `schemas`",
        ),
    ] {
        assert_has(&run(config, &format!("tests: [{test}]"), &[]).fails(2), &[words]);
    }
    let unfilled = run("routes: {a: {topics: '${WEIR_UNSET}'}}", "tests: []", &[]);
    assert_has(&unfilled.fails(2), &["WEIR_UNSET is not set"]);
}
