mod producers;

use proptest::prelude::*;
use serde_json::{Value, json};

use super::testing::*;
use super::*;
use crate::config::Template;

const BY_ORDER: &str = "group_key: value.order";

#[test]
fn marks_encodings_and_white_space_make_no_difference() {
    let clean = r#"{"order":"é 1","n":[1.10]}"#;
    let marked = format!("\u{feff}{clean}");
    let utf_16 =
        |text: &str, order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect::<Vec<u8>>();
    let utf_32 = |text: &str, order: fn(u32) -> [u8; 4]| {
        text.chars().map(u32::from).flat_map(order).collect::<Vec<u8>>()
    };
    let pretty = "{\r\n  \"order\": \"é 1\",\r\n  \"n\": [ 1.10 ]\r\n}\n";
    for bytes in [
        marked.clone().into(),
        format!("{clean}\n").into(),
        pretty.into(),
        utf_16(&marked, u16::to_le_bytes),
        utf_16(&marked, u16::to_be_bytes),
        utf_16(clean, u16::to_le_bytes),
        utf_16(clean, u16::to_be_bytes),
        utf_32(&marked, u32::to_le_bytes),
        utf_32(&marked, u32::to_be_bytes),
        utf_32(clean, u32::to_le_bytes),
        utf_32(clean, u32::to_be_bytes),
        [&[0, 0, 0, 0, 0, 0, 0, 0, 10], clean.as_bytes()].concat(),
    ] {
        assert_eq!(read(BY_ORDER, &bytes), format!("é 1|{clean}"), "{bytes:?}");
    }
    let legacy = read("group_key: value.order, encoding: windows-1252", b"{\"order\":\"\xe9\"}");
    assert_eq!(legacy, r#"é|{"order":"é"}"#);
}

#[test]
fn a_number_is_one_group_however_it_is_spelled_and_keeps_every_digit() {
    let spellings = [
        ("42", "42"),
        ("\"42\"", "42"),
        ("42.0", "42"),
        ("4.2e1", "42"),
        ("\"\\u00342\"", "42"),
        ("-0.0", "0"),
        ("1.50", "1.5"),
        ("9007199254740993", "9007199254740993"),
    ];
    for (spelled, group) in spellings {
        let value = format!(r#"{{"order":{spelled},"price":1.10}}"#);
        assert_eq!(read(BY_ORDER, &value), format!("{group}|{value}"));
    }
}

#[test]
fn a_refusal_names_its_cause_and_its_mend() {
    let deep = format!(r#"{{"order":1,"a":{}}}"#, "[".repeat(1_000_000));
    for (value, words) in [
        (&b"{\"id\":1}"[..], "value.order is missing: value has the fields [\"id\"]"),
        (b"{\"order\":null}", "value.order is null"),
        (b"{\"order\":\"\"}", "value.order is an empty string"),
        (b"{\"order\":{}}", "value.order is an object"),
        (b"{\"order\":[1]}", "value.order is an array"),
        (b"{\"Order\":\"A\"}", "but there is value.Order"),
        (b"{\"order\":1e999999999}", "too large an exponent"),
        (
            b"{\"order\":\"\xe9\"}",
            "not valid Unicode (UTF-8 fails at byte 10); for a legacy code page set `encoding`",
        ),
        (b"{\"order\":\"\\ud800\"}", "not valid Unicode"),
        (br#""{\"order\":1}""#, "encoded again as a string; set `json_in_string: true`"),
        (b"\0\0\0\0\x07\x02A", "set `format: avro`"),
        (br#"{"schema":{},"payload":{"order":1}}"#, "start the path at value.payload"),
        (b"{\"order\":1} {}", "several JSON documents"),
        (b"", "is not JSON"),
        (br#"[{"order":1}]"#, "set `split: value`"),
        (br#"{"order":{"scale":0,"value":"Kg=="}}"#, "decimal.handling.mode"),
        (br#"{"t": NaN}"#, "JSON has no NaN"),
        (br#"{"t": -Infinity}"#, "JSON has no Infinity"),
        (b"{'order': 1}", "must use `json.dumps`"),
        (deep.as_bytes(), "nested deeper than 100 levels"),
    ] {
        let outcome = read(BY_ORDER, value);
        assert!(outcome.starts_with("refused") && outcome.contains(words), "{outcome}");
    }
    let opened = read("group_key: value.order, json_in_string: true", r#""{\"order\":1}""#);
    assert_eq!(opened, r#"1|{"order":1}"#);
}

#[test]
fn glues_framing_is_read_or_named() {
    let framed = |compression: u8, data: &[u8]| [&[3, compression][..], &[0x11; 16], data].concat();
    let zlib = |plain: &[u8]| {
        let mut encoder = flate2::write::ZlibEncoder::new(Vec::new(), flate2::Compression::fast());
        std::io::Write::write_all(&mut encoder, plain).unwrap();
        encoder.finish().unwrap()
    };
    let (json, packed) = (br#"{"id":1}"#, zlib(br#"{"id":1}"#));
    let too_large = zlib(&vec![b' '; super::json::MAX_JSON_BYTES + 1]);
    let avro = local("avro", "every-type.avsc");
    for (keys, value, words) in [
        ("format: json", framed(0, json), r#"{"id":1}"#),
        ("format: json", framed(5, &packed), r#"{"id":1}"#),
        ("format: json", framed(5, &packed[..packed.len() - 6]), "cannot be decompressed"),
        ("format: json", framed(5, &too_large), "decompresses to over"),
        ("format: json", framed(0, b"\x02\x04ab"), "set `format: avro`"),
        (&avro, framed(0, b"\x02\x04ab"), "set `schema_registry.glue`"),
    ] {
        let outcome = read(&format!("group_key: value.id, {keys}"), &value);
        assert!(outcome.contains(words), "{keys}: {outcome}");
    }
}

#[test]
fn another_wrapping_is_named_under_every_format() {
    let (avro, protobuf) = (local("avro", "every-type.avsc"), local("protobuf", "order.proto"));
    let wrapped = [(&b"\x1f\x8b\x08\0"[..], "with gzip"), (b"Obj\x01\x04\x14avro", "container file")];
    for keys in ["format: json", "format: avro", &avro, &protobuf] {
        for (value, words) in wrapped {
            let outcome = read(keys, value);
            assert!(outcome.contains(words) && !outcome.contains("`encoding`"), "{keys}: {outcome}");
        }
    }
    for keys in [avro, protobuf] {
        assert!(read(&keys, b"\0\0\0\0\x01\0\x0a\x01A").contains("the registry's framing"));
    }
}

#[test]
fn paths_reach_into_values_keys_and_headers() {
    let record = Record {
        key: Some(br#"{"id":7}"#),
        value: Some(br#"{"a.b":"dot","lines":[{"sku":"s"}]}"#),
        headers: &[("tenant", Some(b"t/1"))],
        ..Record::default()
    };
    for (path, group) in [
        ("'value[\"a.b\"]'", "dot"),
        ("'value.lines[0].sku'", "s"),
        ("key.id", "7"),
        ("key", r#"{"id":7}"#),
        ("[value.absent, header.tenant]", "t/1"),
        ("'{header.tenant}/{key.id}'", "t\\/1/7"),
    ] {
        let outcome = outcome(&mut decoder(&format!("group_key: {path}")), &record);
        assert_eq!(outcome.split('|').next(), Some(group));
    }
}

const KINDS: &str = "syntax = 'proto3'; enum Kind { CREATED = 0; PAID = 1; }
    message M { string order_id = 1; Kind kind = 2; int32 line = 3; bool test = 4; repeated M events = 5; }";

#[test]
fn rules_and_keys_see_protobufs_defaults_and_names_and_released_keys_stay() {
    let record = Record { key: Some(b"K"), value: Some(b"\x0a\x01A"), ..Record::default() };
    for (keys, expected) in [
        (
            "filter: {value.kind: [CREATED, PAID], value.test: false, value.order_id: A}",
            r#"K|{"orderId":"A"}"#,
        ),
        ("exclude: {value.kind: CREATED}", "skipped"),
        ("group_key: '{value.order_id}/{value.line}', item_key: value.line", r#"A/0|{"orderId":"A"}"#),
        ("group_key: [value.order_id, value.line, key]", r#"K|{"orderId":"A"}"#),
        ("item_value: {kind: value.kind}", r#"K|{"kind":"CREATED"}"#),
    ] {
        assert_eq!(outcome(&mut protobuf_decoder(KINDS, keys), &record), expected, "{keys}");
    }
}

#[test]
fn a_path_goes_into_a_string_of_json_where_the_route_says_so() {
    let change = r#"{"after":"{\"_id\": 1, \"cart\": {\"id\": \"c9\"}}"}"#;
    let keys = "json_in_string: true, item_value: value.after.cart, group_key: value.after.cart";
    assert_eq!(read(&format!("{keys}.id"), change), r#"c9|{"id":"c9"}"#);
    assert!(read(&format!("{keys}.ID"), change).ends_with("but there is value.after.cart.id"));
    assert!(read("group_key: value.after.id", change).contains("use key.id, or set `json_in_string: true`"));
}

#[test]
fn rules_compare_as_keys_do() {
    for (rule, matching, other) in [
        ("True", &["true", r#""true""#, r#""True""#][..], r#""TRUE""#),
        ("'FALSE'", &["false", r#""FALSE""#], r#""false""#),
        ("no", &["false", r#""no""#], r#""false""#),
        ("1.0", &["1", "1.00", "10e-1", r#""1""#, r#""1.0""#], "10"),
        ("1e+06", &["1000000", r#""1000000""#], "1"),
        ("'1.10'", &["1.1", r#""1.10""#], r#""1.1""#),
        ("007", &[r#""007""#], "7"),
        ("['', a]", &[r#""""#, r#""a""#], "null"),
    ] {
        let keys = |key: &str| format!("group_key: value.g, {key}: {{value.v: {rule}}}");
        let is_skipped = |key, value| read(&keys(key), format!(r#"{{"g":1,"v":{value}}}"#)) == "skipped";
        for value in matching {
            assert!(!is_skipped("filter", value) && is_skipped("exclude", value), "{rule} and {value}");
        }
        assert!(is_skipped("filter", &other) && !is_skipped("exclude", &other), "{rule} and {other}");
    }
}

#[test]
fn each_element_of_a_split_record_is_judged_as_a_value() {
    let keys = "split: value.all, json_in_string: true, group_key: value.g, exclude: {value.g: 2}";
    for (all, expected) in [
        ("[{\"g\": 1,\n\"n\": 1.10}, {\"g\":2}, {\"g\":3}]", r#"1|{"g":1,"n":1.10} skipped 3|{"g":3}"#),
        (r#"{"g":1}"#, r#"1|{"g":1}"#),
        (r#""[{\"g\":1}]""#, r#"1|{"g":1}"#),
        ("[]", ""),
        ("7", "refused: nothing to split: value.all is no array"),
    ] {
        assert_eq!(read(keys, format!(r#"{{"all":{all}}}"#)), expected);
    }
    let mut decoder =
        protobuf_decoder(KINDS, "split: value.events, group_key: value.line, filter: {value.kind: CREATED}");
    assert_eq!(outcome(&mut decoder, &of_value(b"\x2a\x02\x10\x01\x2a\x00")), "skipped 0|{}");
}

#[test]
fn a_map_picks_and_renames_fields_and_leaves_out_those_that_are_missing() {
    let mut decoder = decoder(
        "item_value: {id: value.order.id, total: value.order.total, 'a\"b': value.note, key: key, at: header.at}",
    );
    let mut of = |value: &str| outcome(&mut decoder, &Record { key: Some(b"A"), ..of_value(value) });
    assert_eq!(
        of("{\"order\": {\"id\": [1,\n 2], \"total\": 1.10, \"card\": 4}, \"note\": null}"),
        r#"A|{"a\"b":null,"id":[1,2],"key":"A","total":1.10}"#
    );
    assert_eq!(of("{}"), r#"A|{"key":"A"}"#);
    let refused = read("group_key: value.a, item_value: {id: value.ID}", r#"{"a":1,"id":2}"#);
    assert_eq!(refused, "refused: no item_value: value.ID is missing, but there is value.id");
}

#[test]
fn a_record_takes_the_first_case_that_matches_and_needs_no_key_without_one() {
    let mut decoder = decoder(
        "tombstones: deliver, item_value: {a: value.a}, cases: [{when: {value.t: [x, y]}, item_value: {b: value.b}}, {when: {value.t: [y, z]}}, {when: {key: K}}]",
    );
    for (key, kind, expected) in [
        (Some("A"), Some("y"), r#"A|{"b":2}"#),
        (Some("A"), Some("z"), r#"A|{"a":1}"#),
        (None, Some("w"), "no case"),
        (Some("A"), None, "no case"),
        (Some("K"), None, "K|null"),
    ] {
        let value = kind.map(|kind| format!(r#"{{"t":"{kind}","a":1,"b":2}}"#));
        let (key, value) = (key.map(str::as_bytes), value.as_ref().map(String::as_bytes));
        assert_eq!(outcome(&mut decoder, &Record { key, value, ..Record::default() }), expected);
    }
}

#[test]
fn a_tombstone_does_what_its_route_says() {
    let of = |keys| outcome(&mut decoder(keys), &Record { key: Some(b"A"), ..Record::default() });
    let outcomes =
        ["format: json", "tombstones: flush", "tombstones: deliver", "tombstones: dead_letter"].map(of);
    assert_eq!(
        outcomes,
        ["skipped", "flush A", "A|null", "refused: the record is a tombstone: it has no value"]
    );
    assert_eq!(read("format: bytes, group_key: value", [0, 255]), "AP8=|\"AP8=\"");
}

/// Runs the route that docs/formats.md gives for each envelope.
#[test]
fn the_documented_envelopes_work() {
    let docs = include_str!("../../../docs/formats.md");
    let documented = |name: &str, record: Record| {
        let route = docs.split_once(&format!("\n  {name}: {{")).unwrap().1.split_once("}\n").unwrap().0;
        let after_topics = route.split_once("], ").unwrap().1;
        outcome(&mut decoder(after_topics), &record)
    };
    let connect = r#"{"schema":{"type":"struct"},"payload":{"order_id":1}}"#;
    assert_eq!(documented("connect", of_value(connect)), r#"1|{"order_id":1}"#);
    let delete = r#"{"before":{"id":5},"after":null,"op":"d","source":{"lsn":9}}"#;
    assert_eq!(documented("debezium", of_value(delete)), format!("5|{delete}"));
    assert_eq!(documented("debezium", of_value(r#"{"before":null,"after":null,"op":"t"}"#)), "skipped");
    let structured = r#"{"specversion":"1.0","type":"shop.order.line","source":"/s","id":"1","subject":"A","data":{"n":1}}"#;
    assert_eq!(documented("cloudevents", of_value(structured)), r#"A|{"n":1}"#);
    let binary = r#"{"specversion":"1.0","source":"/s","id":"1","subject":"A","data_base64":"AQI="}"#;
    assert_eq!(documented("cloudevents", of_value(binary)), r#"A|"AQI=""#);
    let bare = r#"{"specversion":"1.0","source":"/s","id":"1","subject":"A"}"#;
    assert_eq!(documented("cloudevents", of_value(bare)), "A|null");
    let no_event = r#"{"source":"/s","id":"1","subject":"A"}"#;
    assert!(documented("cloudevents", of_value(no_event)).starts_with("refused"));
    let document = Record { key: Some(br#"{"id":"7"}"#), ..of_value(r#"{"after":"{\"_id\":7}","op":"c"}"#) };
    assert!(documented("debezium-mongodb", document).starts_with("7|"));
    let headers = &[("ce_subject", Some(&b"A"[..])), ("ce_source", Some(b"/s")), ("ce_id", Some(b"1"))];
    for (value, delivered) in [(Some(r#"{"n":1}"#), r#"A|{"n":1}"#), (Some(""), "A|null"), (None, "A|null")] {
        let record = Record { headers, value: value.map(str::as_bytes), ..Record::default() };
        assert_eq!(documented("cloudevents-binary", record), delivered);
    }
}

fn workflow_id(group: &str) -> String {
    let mut id = String::new();
    Target { group, ..Target::default() }.workflow_id(&Template::default_workflow_id(), &mut id);
    id
}

/// Running workflows depend on these. The hashes are SHA-256, as `sha256sum` gives it.
#[test]
fn groups_map_to_the_same_workflows_for_ever() {
    let cut = format!("accumulator-{}~ecebfd70276af5458bfd33c77186f531", "ж".repeat(105));
    assert_eq!(workflow_id(&"ж".repeat(300)), cut);
    assert!(read("format: text, group_key: value", [0, 0, 0, 65]).starts_with("\0\0\0A|"));
    assert_eq!([shard(Some("i-1"), 0, 1000), shard(None, 1042, 1000)], [77, 42]);
    let mut decoder = decoder("format: json");
    let group = |key: &[u8]| outcome(&mut decoder, &Record { key: Some(key), ..of_value("1") });
    assert_eq!(
        [&[0, 0, 0, 42][..], b"hex:00", "ж".as_bytes()].map(group),
        ["hex:0000002a|1", "hex:6865783a3030|1", "ж|1"]
    );
}

const EVERY_AVRO_TYPE: &str = include_str!("../../../tests/fuzz/every-type.avsc");

proptest! {
    #![proptest_config(seeded(1000))]

    #[test]
    fn a_path_finds_what_a_full_parse_finds(document in any_json(), steps in prop::collection::vec("[ab\"é01]", 0..3), pretty: bool) {
        let written: String = steps.iter().map(|step| if step.parse::<usize>().is_ok() { format!("[{step}]") } else { format!("[{}]", json!(step)) }).collect();
        let path = crate::config::KeyPath::try_from(format!("value{written}")).unwrap();
        prop_assert_eq!(&crate::config::KeyPath::try_from(path.to_string()).unwrap(), &path);
        let (text, mut finder) = (if pretty { format!("{document:#}") } else { document.to_string() }, json::Finder::default());
        let id = finder.want(&path.steps);
        finder.scan(&text).unwrap();
        let found = finder.get(&text, id).map(|json| serde_json::from_str::<Value>(json).unwrap());
        prop_assert_eq!(found.as_ref(), document.pointer(&steps.iter().map(|step| format!("/{step}")).collect::<String>()));
    }

    #[test]
    fn the_fast_path_refuses_what_a_full_parse_refuses(document in any_json(), at: prop::sample::Index, damage in "[\\[\\]{}\",:\\\\0-9.+\\- \n\u{1}tu]{0,2}", cut in 0..2usize) {
        let mut characters: Vec<char> = document.to_string().chars().collect();
        let at = at.index(characters.len());
        characters.splice(at..at + cut, damage.chars());
        let text: String = characters.into_iter().collect();
        prop_assert_eq!(json::Finder::default().scan(&text).is_ok(), serde_json::from_str::<Value>(&text).is_ok(), "{}", text);
    }

    #[test]
    fn two_tuples_never_give_one_key(tuples in prop::collection::btree_set(["[a/\\\\]{1,3}", "[a/\\\\]{1,3}", "[a/\\\\]{1,2}"], 40)) {
        let mut decoder = decoder("group_key: '{value[0]}/{value[1]}/{value[2]}'");
        let group = |tuple| outcome(&mut decoder, &of_value(&json!(tuple).to_string())).split_once('|').unwrap().0.to_owned();
        prop_assert_eq!(tuples.iter().map(group).collect::<std::collections::HashSet<_>>().len(), tuples.len());
    }

    #[test]
    fn long_groups_never_share_a_workflow_id(start in "\\PC{200,300}", one in ".{0,3}", other in ".{0,3}") {
        let (first, second) = (workflow_id(&format!("{start}{one}")), workflow_id(&format!("{start}{other}")));
        prop_assert!(first.len() <= 255 && (first == second) == (one == other));
    }

    #[test]
    fn any_bytes_give_json_or_a_refusal(bytes in prop::collection::vec(prop_oneof![0..40u8, any::<u8>()], 0..24)) {
        static AVRO: std::sync::LazyLock<avro::Local> = std::sync::LazyLock::new(|| avro::Local::parse(EVERY_AVRO_TYPE).unwrap());
        let mut out = Vec::new();
        prop_assert!(AVRO.write_json(&bytes, &mut out).is_err() || serde_json::from_slice::<Value>(&out).is_ok());
        for format in ["json", "text", "bytes"] {
            let outcome = read(&format!("format: {format}, group_key: value"), &bytes);
            prop_assert!(outcome.starts_with("refused") || outcome.contains('|'));
        }
    }
}
