//! How expressions see JSON and Protobuf. Avro's test is beside its made-up data.

use std::cell::RefCell;

use proptest::prelude::*;
use prost::Message as _;
use serde_json::{Value, json};

use super::*;
use crate::record::Decoder;

const SCHEMA: &str = r#"syntax = "proto3"; package shop;
import "google/protobuf/wrappers.proto";
message Order {
  int64 total_cents = 1; uint64 big = 2; float ratio = 3; string note = 4; optional sint32 maybe = 5;
  repeated Order order_lines = 6; map<int32, sfixed64> counts = 7; google.protobuf.Int64Value wrapped = 8; State state = 9;
  enum State { NEW = 0; PAID = 1; }
}"#;

#[derive(Clone, PartialEq, prost::Message)]
struct Order {
    #[prost(int64, tag = "1")]
    total_cents: i64,
    #[prost(uint64, tag = "2")]
    big: u64,
    #[prost(float, tag = "3")]
    ratio: f32,
    #[prost(string, tag = "4")]
    note: String,
    #[prost(sint32, optional, tag = "5")]
    maybe: Option<i32>,
    #[prost(message, repeated, tag = "6")]
    order_lines: Vec<Order>,
    #[prost(btree_map = "int32, sfixed64", tag = "7")]
    counts: std::collections::BTreeMap<i32, i64>,
    #[prost(message, optional, tag = "8")]
    wrapped: Option<i64>,
    #[prost(int32, tag = "9")]
    state: i32,
}

fn any_order() -> impl Strategy<Value = Order> {
    let long = || prop_oneof![Just(0), any::<i64>()];
    let counts = prop::collection::btree_map(any::<i32>(), long(), 0..3);
    let fields = (
        long(),
        long(),
        -99i16..99,
        ".{0,2}",
        prop::option::of(-1..2),
        counts,
        prop::option::of(long()),
        0..2,
    );
    fields.prop_map(|(total_cents, big, tenths, note, maybe, counts, wrapped, state)| {
        let (big, ratio) = (big as u64, f32::from(tenths) / 10.0);
        Order { total_cents, big, ratio, note, maybe, order_lines: Vec::new(), counts, wrapped, state }
    })
}

const FIELDS: &str = "[o.total_cents, o.totalCents, has(o.total_cents), o.big, o.ratio, o.note, has(o.note),
    has(o.maybe) ? o.maybe : null, o.counts, has(o.wrapped) ? o.wrapped : null, o.state]";

fn fields(order: &Order) -> Value {
    let Order { total_cents, big, ratio, note, maybe, counts, wrapped, state, .. } = order;
    let (ratio, state) = (ratio.to_string().parse::<f64>().unwrap(), ["NEW", "PAID"][*state as usize]);
    json!([
        total_cents,
        total_cents,
        *total_cents != 0,
        big,
        ratio,
        note,
        !note.is_empty(),
        maybe,
        counts,
        wrapped,
        state
    ])
}

thread_local! {
    static OF_ORDERS: RefCell<Decoder> = RefCell::new(protobuf_decoder(SCHEMA, &computing(&format!(
        "[schema.name, {}, value.order_lines.map(o, {FIELDS})]", FIELDS.replace("o.", "value.")
    ))));
}

#[test]
fn a_split_records_decimals_are_numbers_and_its_strings_are_not() {
    let schema = r#"{"type": "array", "items": ["string", {"type": "bytes", "logicalType": "decimal", "precision": 4, "scale": 1}, "double"]}"#;
    let value =
        [&b"\x08\x00\x061.5\x02\x02\x0f\x02\x02\x00\x04"[..], &f64::INFINITY.to_le_bytes(), b"\x00"].concat();
    let mut decoder = avro_decoder(
        schema,
        &format!("split: value, {}", computing("type(value) == string ? 'text' : value > 1")),
    );
    assert_eq!(outcome(&mut decoder, &of_value(&value)), r#"g|"text" g|true g|false g|true"#);
}

proptest! {
    #![proptest_config(seeded(400))]

    #[test]
    fn an_expression_sees_what_a_full_parse_of_json_finds(document in any_json(), number: f64, steps in prop::collection::vec("[ab\"é01]", 0..3), pretty: bool) {
        let document = json!({"a": document, "b": number});
        let written: String = steps.iter().map(|step| if step.parse::<usize>().is_ok() { format!("[{step}]") } else { format!("[{}]", json!(step)) }).collect();
        let expected = document.pointer(&steps.iter().map(|step| format!("/{step}")).collect::<String>());
        let text = if pretty { format!("{document:#}") } else { document.to_string() };
        // By a path, through the whole tree, and through `json`.
        for (start, value) in [("value", &text), ("[value][0]", &text), ("dyn(json(value))", &json!(text).to_string())] {
            let seen = computed(&format!("{start}{written}"), value);
            match expected {
                Some(expected) => prop_assert!(is_same(&serde_json::from_str(&seen)?, expected), "{} is not {}", seen, expected),
                None => prop_assert!(seen.starts_with("refused: let.it failed"), "{}", seen),
            }
        }
    }

    #[test]
    fn one_comparison_gives_what_the_interpreter_does(value in prop_oneof![any_json(), (-2..3).prop_map(Value::from), Just(json!(0.5))], operator in "[<>]=?|[=!]=", literal in "-?[01]|0\\.5|'a?'|true|null") {
        let rule = format!("value.a {operator} {literal}");
        prop_assume!(literal != "null" || operator.len() == 2 && !operator.starts_with(['<', '>']));
        let fate = |rule: &str| read(&format!("let: {{g: '1'}}, group_key: let.g, filter: {}", json!(rule)), json!({"a": value}).to_string());
        prop_assert_eq!(fate(&rule), fate(&format!("{rule} ? true : false")));
    }

    #[test]
    fn whole_numbers_compare_exactly(one: i64, step in -1..2i64) {
        let other = one.saturating_add(step);
        let seen = computed(&format!("[value < {other}, value == {other}, string(value)]"), one.to_string());
        prop_assert_eq!(seen, json!([one < other, one == other, one.to_string()]).to_string());
    }

    #[test]
    fn an_expression_sees_protobufs_numbers_defaults_and_both_names(order in any_order(), order_lines in prop::collection::vec(any_order(), 0..3)) {
        let expected = json!(["shop.Order", fields(&order), order_lines.iter().map(fields).collect::<Value>()]);
        let bytes = Order { order_lines, ..order }.encode_to_vec();
        let seen = OF_ORDERS.with_borrow_mut(|decoder| computed_by(decoder, &of_value(&bytes)));
        prop_assert!(serde_json::from_str(&seen).is_ok_and(|seen| is_same(&seen, &expected)), "{} is not {}", seen, expected);
    }
}
