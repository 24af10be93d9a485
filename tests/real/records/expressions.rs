//! Expressions in a running route, and what the commands say of them.

use sha2::{Digest, Sha256};

use crate::support::*;

fn order(email: &str, amount: Value, id: usize) -> Outgoing {
    Outgoing::of(
        json!({"email": email, "amount": amount, "id": id, "payload": format!(r#"{{"n": {id}}}"#)})
            .to_string(),
    )
}

fn computing_scene() -> Scene {
    let scene = Scene::new(1).route(json!({
        "let": {"body": "json(value.payload)", "customer": "sha256(value.email.lowerAscii())"},
        "filter": "value.amount > 1000",
        "exclude": {"header.test": true},
        "group_key": "let.customer",
        "item_value": "let.body",
    }));
    let amounts = [
        ("Ann@a.example", json!(1001)),
        ("bo@a.example", json!(1000)),
        ("bo@a.example", json!("many")),
        ("ann@A.example", json!(2e3)),
    ];
    scene.produce(amounts.into_iter().enumerate().map(|(id, (email, amount))| order(email, amount, id)));
    scene
}

#[test]
fn a_route_filters_groups_and_shapes_by_expressions_and_keeps_the_record_that_fails_one() {
    let scene = computing_scene();
    let weir = scene.run_all();
    let customer: String = Sha256::digest("ann@a.example").iter().map(|byte| format!("{byte:02x}")).collect();
    let items: Vec<_> =
        scene.items(2).into_iter().map(|(group, item)| (group, item["value"].clone())).collect();
    assert_eq!(items, [0, 3].map(|n| (customer.clone(), json!({"n": n}))));
    scene.wait_for_commit();
    let letters = scene.dead_letters().until_end();
    assert_eq!(Vec::from_iter(letters.iter().map(|it| it.header("weir.dead_letter.cause"))), ["expression"]);
    assert_has(
        letters[0].header("__connect.errors.exception.message"),
        &["filter failed", r#"value.amount is "many""#],
    );
    weir.wait_for_metric("dead_letters_total", "expression", 1);
    weir.wait_for_metric("records_skipped_total", "filter", 1);
}

#[test]
fn peek_names_the_rule_shows_the_names_and_ends_with_totals() {
    let scene = computing_scene();
    let shown = scene.cli(&["peek"]);
    assert_has(&shown.stderr, &["exclude: header.test was in none of the records"]);
    let shown = shown.ok();
    let lines: Vec<_> = shown.lines().collect();
    assert_has(lines[0], &["passed filter", r#"let.body = {"n":0}"#, "let.customer = \""]);
    assert_has(lines[1], &["filter: the expression is false, where value.amount is 1000"]);
    assert_has(
        lines[4],
        &["4 records, for 1 workflow: 2 delivered, 1 skipped (filter: 1), 1 dead letter (expression: 1)"],
    );
    let lines = json_lines(&scene.cli(&["peek", "--json"]).ok());
    assert_eq!(
        (lines.len(), &lines[1]["rule"], &lines[2]["let"]["body"]),
        (4, &json!("filter"), &json!({"n": 2}))
    );
}

#[test]
fn a_schema_id_in_the_group_and_a_skipped_cloud_event_are_told_by_peek_check_and_the_log() {
    let scene = Scene::new(1).route(json!({"group_key": "key"}));
    let no_data = Outgoing { value: None, headers: vec![("ce_id", b"1".into())], ..Outgoing::of("") };
    scene.produce([scene.event("a", 0).keyed(*b"\0\0\0\0\x07\x02a"), no_data]);
    let warnings = ["key begins with a schema ID", "set `key_format`", "set `tombstones: deliver`"];
    assert_has(&scene.cli(&["peek"]).stderr, &warnings);
    assert_has(&scene.cli(&["check"]).stdout, &warnings);
    let weir = scene.run("bridge");
    warnings.iter().for_each(|words| weir.wait_for_log(words));
    wait_until("the group is the released one", || {
        scene.temporal.describe("accumulator-hex:00000000070261").is_some()
    });
}
