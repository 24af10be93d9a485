//! What expressions give for a record, and what becomes of the record.

use serde_json::json;

use super::*;
use crate::record::{DlqCause, Record, Undecoded};

const ORDER: &str = r#"{"id": "A-1", "email": "Ann@Example.com", "amount": 1250, "price": 19.5, "note": null, "let": 1,
    "at": "2026-12-01T09:00:00Z", "lines": [{"sku": "b", "n": 2}, {"sku": "a", "n": 0}], "text": "12"}"#;

#[test]
fn expressions_compute_what_cel_says() {
    for (expression, expected) in [
        ("value.amount > 1000 && value.price <= 19.5", "true"),
        ("sha256('abc')", r#""ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad""#),
        ("value.email.lowerAscii().split('@')[1]", r#""example.com""#),
        (
            "[value.amount / 100, value.amount / 100.0, value.price * 2, value.amount % 7, -value.amount]",
            "[12,12.5,39.0,4,-1250]",
        ),
        ("[math.round(value.amount), math.greatest(value.price, 3)]", "[1250.0,19.5]"),
        ("value.lines.filter(l, l.n > 0).map(l, l.sku)", r#"["b"]"#),
        ("value.lines.sortBy(l, l.sku).map(l, l.sku).join('+')", r#""a+b""#),
        (
            "[value.lines.all(l, l.n > 0), value.lines.exists_one(l, l.n == 0), size(value.lines)]",
            "[false,true,2]",
        ),
        ("value.lines.exists(value, value.n == 2 && has(value.sku) && !has(value.x))", "true"),
        (
            "[has(value.note), has(value.none), has(value.none.deeper), has(value.note.deeper)]",
            "[true,false,false,false]",
        ),
        ("value.none > 1 || value.amount > 1", "true"),
        (
            "[value.?none.orValue('x'), value.?id.orValue('x'), value.?none, value.?id.optMap(i, i + '!')]",
            r#"["x","A-1",null,"A-1!"]"#,
        ),
        ("value.id.matches(r'^A-\\d+$') && !matches(value.email, value.id)", "true"),
        ("value.id in ['A-1', 'B'] ? {'z': value.note, 1: b'a'} : null", r#"{"1":"YQ==","z":null}"#),
        ("timestamp(value.at) + duration('90m')", r#""2026-12-01T10:30:00Z""#),
        ("timestamp(value.at).getHours('Asia/Tokyo')", "18"),
        (
            "[timestamp('2026-01-02T01:00:00+02:00').getDate(), timestamp(value.at).getHours(value.?zone.orValue('+02:00'))]",
            "[1,11]",
        ),
        ("[[1, value.price, 0].sort(), [value.amount, 0.5].sortBy(n, n)]", "[[0,1,19.5],[0.5,1250]]"),
        (
            "[value.?lines[5].sku.orValue('-'), value.lines[?0].sku.value(), has(value.?id.x), header.?a.hasValue()]",
            r#"["-","b",false,false]"#,
        ),
        ("int(value.text) + value.let + size('let ö') + size(let.group) + size(group) // let", "20"),
        (
            "[type(value.amount) == int, type(value.price) == double, type(value.lines) == list]",
            "[true,true,true]",
        ),
        ("value['lines'][size(value.lines) - 1].sku + string(value.price)", r#""a19.5""#),
        ("'%s:%d'.format([value.id.replace('-', ''), value.amount])", r#""A1:1250""#),
    ] {
        assert_eq!(computed(expression, ORDER), expected, "{expression}");
    }
}

#[test]
fn an_expression_sees_the_whole_record() {
    let headers = [("a", Some(&b"1"[..])), ("x-b.c", Some(b"\x00\x01")), ("a", Some(b"2")), ("null", None)];
    let record = Record {
        topic: "t",
        partition: 3,
        offset: 7,
        timestamp: 1_796_115_600_500,
        key: Some(br#"{"id":9}"#),
        value: Some(b"1"),
        headers: &headers,
    };
    for (expression, expected) in [
        ("[topic, partition, offset, timestamp, value]", r#"["t",3,7,1796115600500,1]"#),
        ("[key, key.id]", r#"["{\"id\":9}",9]"#),
        ("[header.a, bigEndian(header['x-b.c']), has(header.b), 'a' in header]", r#"["2",1,false,true]"#),
        ("header", r#"{"a":"2","x-b.c":"hex:0001"}"#),
        (
            "[timestamp.getHours(), timestamp > timestamp('2026-01-01T00:00:00Z'), timestamp > 5]",
            "[9,true,true]",
        ),
        (
            "[timestamp(timestamp), timestamp - duration('1h')]",
            r#"["2026-12-01T09:00:00.500Z","2026-12-01T08:00:00.500Z"]"#,
        ),
    ] {
        assert_eq!(computed_by(&mut decoder(&computing(expression)), &record), expected, "{expression}");
    }
    assert_eq!(computed("key == null", "1"), "true");
}

#[test]
fn a_record_on_which_an_expression_fails_is_a_dead_letter_and_never_skipped() {
    for (rule, words) in [
        (
            "value.amuont > 1",
            "value.amuont is missing, but there is value.amount; where it may be missing, test it with `has()`",
        ),
        ("value.text > 1", r#"`>` cannot take string and int (value.text is "12")"#),
        ("value.note > 1", "cannot take null and int"),
        ("value.amount", "expected true or false, found int"),
        ("value.lines.all(l, l.none > 1)", r#"there is no field "none""#),
        ("value.amount / value.lines[1].n > 1", "it divides by zero"),
        (
            "duration(value.text + 'months') > duration('1h')",
            "`duration` failed: expected a text such as 1h30m",
        ),
        ("json(value.id).a == 1", "`json` failed: its text is not JSON"),
        ("header.tenant == 'a'", "header.tenant is missing"),
        ("timestamp.getHours() == 0", "no usable timestamp"),
    ] {
        let rule = json!(rule);
        for (key, keys) in [
            ("filter", format!("filter: {rule}")),
            ("exclude", format!("exclude: {rule}")),
            ("cases.0.when", format!("cases: [{{when: {rule}}}, {{}}]")),
            (
                "let.a",
                format!(
                    "let: {{a: {}}}, filter: {{let.a: true}}",
                    json!(format!("{} && true", rule.as_str().unwrap()))
                ),
            ),
        ] {
            let mut decoder = decoder(&format!("group_key: value.id, {keys}"));
            let Err(Undecoded::Refused(refusal)) = decoder.decode(&of_value(ORDER), None) else {
                panic!("{keys}")
            };
            assert_eq!(refusal.cause, DlqCause::Expression);
            assert_has(&refusal.message, &format!("{key} failed: "));
            if key != "let.a" {
                assert_has(&refusal.message, words);
            }
        }
    }
}

#[test]
fn filter_exclude_and_when_take_expressions() {
    let keys = "group_key: value.n, filter: value.n > 1, exclude: value.n == 3,
        cases: [{when: value.n < 5, item_value: {low: value.n}}, {when: {value.n: 6}}, {when: value.n > 7}]";
    let fates: Vec<_> = (1..=8).map(|n| read(keys, format!(r#"{{"n":{n}}}"#))).collect();
    assert_eq!(
        fates,
        [
            "skipped",
            r#"2|{"low":2}"#,
            "skipped",
            r#"4|{"low":4}"#,
            "no case",
            r#"6|{"n":6}"#,
            "no case",
            r#"8|{"n":8}"#
        ]
    );
    let tombstone = Record { key: Some(b"k"), ..Record::default() };
    let flushing =
        |filter| outcome(&mut decoder(&format!("tombstones: flush, filter: {filter}")), &tombstone);
    assert_eq!(flushing("value == null || value.n > 1"), "flush k");
    assert_has(&flushing("value.n > 1"), "the record is a tombstone");
}

#[test]
fn a_name_that_fails_counts_only_where_it_is_needed() {
    let keys = "let: {mail: value.email.lowerAscii(), user: let.mail + '!', cents: value.amount * 100},
        exclude: {value.type: noise}, group_key: value.type,
        cases: [{when: {value.type: signup}, item_value: let.user}, {item_value: {cents: let.cents}}]";
    assert_eq!(read(keys, r#"{"type":"noise"}"#), "skipped");
    assert_eq!(read(keys, r#"{"type":"signup","email":"A@b"}"#), r#"signup|"a@b!""#);
    assert_eq!(read(keys, r#"{"type":"paid","amount":2}"#), r#"paid|{"cents":200}"#);
    assert_has(&read(keys, r#"{"type":"signup"}"#), "refused: let.mail failed: value.email is missing");
    assert_has(&read(keys, r#"{"type":"paid"}"#), "refused: let.cents failed");
    // Neither a later path nor an optional header hides a failure. Null is no failure.
    assert_has(&read("let: {a: value.a}, group_key: [let.a, value.b]", r#"{"b":1}"#), "let.a failed");
    assert_eq!(read("let: {a: value.?a}, group_key: [let.a, value.b]", r#"{"b":1}"#), r#"1|{"b":1}"#);
    assert_has(
        &read("let: {a: value.a}, group_key: value.b, workflow: {headers: {h: '{let.a}'}}", r#"{"b":1}"#),
        "let.a failed",
    );
    assert_has(&read("let: {unused: value.a}, group_key: value.b", r#"{"b":1}"#), "let.unused failed");
}

#[test]
fn parsed_and_copied_numbers_keep_their_digits() {
    let payload = r#"{"z": 1.10, "a": 123456789012345678901234567890.5}"#;
    let record = json!({"payload": payload}).to_string();
    assert_eq!(
        computed("json(value.payload)", &record),
        r#"{"z":1.10,"a":123456789012345678901234567890.5}"#
    );
    assert_eq!(computed("[json(value.payload).a]", &record), "[123456789012345678901234567890.5]");
    assert_eq!(computed("string(value)", "123456789012345678901234567"), r#""123456789012345678901234567""#);
    assert_eq!(
        computed("[value[0] + 1, value[1] - 1]", "[9007199254740993,18446744073709551615]"),
        "[9007199254740994,18446744073709551614]"
    );
    assert_has(
        &computed("value", "[0.10000000000000000001,0.10000000000000000002]"),
        "cannot keep the digits",
    );
}

#[test]
fn a_maps_keys_always_come_in_one_order() {
    let record = json!(
        (b'a'..=b'z').map(|c| (char::from(c).to_string(), 1)).collect::<std::collections::HashMap<_, _>>()
    );
    assert_eq!(computed("value.map(k, k).join('')", record.to_string()), r#""abcdefghijklmnopqrstuvwxyz""#);
    assert_has(&computed("[1] + value", record.to_string()), "cannot take");
}

#[test]
fn no_record_makes_an_expression_cost_more_than_its_limit() {
    let list = json!(vec![1; 2000]).to_string();
    let text = json!("a".repeat(2 << 20)).to_string();
    let pair = json!([" ".repeat(50_000), " ".repeat(25_000) + "x"]).to_string();
    for (expression, value) in [
        ("value.all(a, value.all(b, a == b))", &list),
        ("value.exists(a, value.exists(b, b.none)) || true", &list),
        ("value.map(a, value).size()", &list),
        ("value.map(a, value + value).size()", &list),
        ("value.distinct()", &list),
        ("lists.range(value[0] * 2000000)", &list),
        ("value.split('').size()", &text),
        ("value.matches('(a|b){100}c')", &text),
        ("value[0].replace(' ', value[1]).size()", &pair),
        ("value[0].indexOf(value[1])", &pair),
        ("value[0].split('').join(value[1]).size()", &pair),
        ("json(value).size()", &json!(json!(vec![json!({}); 300_000]).to_string()).to_string()),
    ] {
        let mut decoder = decoder(&computing(expression));
        assert_has(&computed_by(&mut decoder, &of_value(value)), "need over 1000000 steps");
    }
    assert_eq!(computed("value.all(a, a == value[size(value) - 1])", &list), "true");
    let lines = json!({"lines": vec![json!({"n": 1}); 2000]}).to_string();
    assert_eq!(computed("value.lines.all(l, l.n > value.?least.orValue(0))", lines), "true");
    // The manual's figures.
    assert_eq!(
        computed("value.all(a, a.n > 0)", json!(vec![json!({"sku": "a", "n": 1}); 30_000]).to_string()),
        "true"
    );
    assert_eq!(computed("value.all(a, value.all(b, a + b > 0))", json!(vec![1; 200]).to_string()), "true");
    assert_eq!(computed("size(sha256(value))", &text), "64");
    // The events of one record share the limit, and the next record has its own.
    let mut decoder = decoder("split: value, group_key: value.n, filter: 'lists.range(value.n).size() == 0'");
    for _ in 0..2 {
        let fates = outcome(&mut decoder, &of_value(r#"[{"n":400000},{"n":400000},{"n":400000}]"#));
        assert!(fates.starts_with("skipped skipped refused"), "{fates}");
    }
}
