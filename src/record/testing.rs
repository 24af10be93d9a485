//! What the tests of records share.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use serde_json::{Value, json};

use super::*;
use crate::config::Config;

pub fn decoder(keys: &str) -> Decoder {
    let registry = "schema_registry: {url: 'http://127.0.0.1:1'}";
    let config = Config::parse(&format!("{{{registry}, routes: {{r: {{topics: t, {keys}}}}}}}")).unwrap();
    Decoder::new(&config.routes["r"]).unwrap()
}

/// `group|value`, or what became of the record instead.
pub fn outcome(decoder: &mut Decoder, record: &Record) -> String {
    match decoder.split(record) {
        Ok(Some(all)) => {
            all.iter().map(|it| tell(decoder.decode(record, Some(&it)))).collect::<Vec<_>>().join(" ")
        }
        Ok(None) => tell(decoder.decode(record, None)),
        Err(undecoded) => tell(Err(undecoded)),
    }
}

pub fn tell(decoded: Result<Decoded, Undecoded>) -> String {
    match decoded {
        Ok(Decoded::Item(keyed)) => {
            let mut value = Vec::new();
            keyed.write_value(&mut value);
            format!("{}|{}", keyed.group, String::from_utf8(value).unwrap())
        }
        Ok(Decoded::NoCase) => "no case".into(),
        Ok(Decoded::Flush { group, .. }) => format!("flush {group}"),
        Ok(Decoded::Filtered | Decoded::SkippedTombstone) => "skipped".into(),
        Err(Undecoded::Refused(refusal)) => format!("refused: {}", refusal.message),
        Err(Undecoded::NeedsSchema(wanted)) => format!("needs {}", wanted.id),
    }
}

pub fn of_value(value: &(impl AsRef<[u8]> + ?Sized)) -> Record<'_> {
    Record { value: Some(value.as_ref()), ..Record::default() }
}

pub fn read(keys: &str, value: impl AsRef<[u8]>) -> String {
    outcome(&mut decoder(keys), &of_value(&value))
}

/// The keys of a route that reads with one of the fuzzer's schemas.
pub fn local(format: &str, file: &str) -> String {
    format!("format: {format}, schema: {{file: '{}/tests/fuzz/{file}'}}", env!("CARGO_MANIFEST_DIR"))
}

pub fn any_json() -> impl Strategy<Value = Value> {
    let leaf = prop_oneof![
        Just(Value::Null),
        any::<bool>().prop_map(Value::from),
        any::<i64>().prop_map(Value::from),
        any::<String>().prop_map(Value::from)
    ];
    leaf.prop_recursive(4, 24, 4, |inner| {
        let object =
            prop::collection::btree_map("[ab\"é]", inner.clone(), 0..4).prop_map(|fields| json!(fields));
        prop_oneof![prop::collection::vec(inner, 0..4).prop_map(Value::from), object]
    })
}

pub fn seeded(cases: u32) -> ProptestConfig {
    ProptestConfig {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    }
}

fn with_schema(format: &str, suffix: &str, schema: &str, keys: &str) -> Decoder {
    let file = tempfile::Builder::new().suffix(suffix).tempfile().unwrap();
    std::fs::write(&file, schema).unwrap();
    decoder(&format!("format: {format}, schema: {{file: '{}'}}, {keys}", file.path().display()))
}

pub fn protobuf_decoder(schema: &str, keys: &str) -> Decoder {
    with_schema("protobuf", ".proto", schema, keys)
}

pub fn avro_decoder(schema: &str, keys: &str) -> Decoder {
    with_schema("avro", ".avsc", schema, keys)
}

/// The keys of a route that delivers what an expression gives.
pub fn computing(expression: &str) -> String {
    format!("let: {{group: \"'g'\", it: {}}}, group_key: let.group, item_value: let.it", json!(expression))
}

/// Its JSON, or the refusal.
pub fn computed_by(decoder: &mut Decoder, record: &Record) -> String {
    let told = outcome(decoder, record);
    told.strip_prefix("g|").unwrap_or(&told).into()
}

/// Whole numbers must be equal, and others as near as two parsers of doubles come.
pub fn is_same(one: &Value, other: &Value) -> bool {
    match (one, other) {
        (Value::Array(one), Value::Array(other)) => {
            one.len() == other.len() && one.iter().zip(other).all(|(a, b)| is_same(a, b))
        }
        (Value::Object(one), Value::Object(other)) => {
            one.keys().eq(other.keys()) && one.iter().all(|(name, it)| is_same(it, &other[name]))
        }
        (Value::Number(a), Value::Number(b)) if a.is_f64() || b.is_f64() => {
            let (a, b) = (a.as_f64().unwrap(), b.as_f64().unwrap());
            (a - b).abs() <= a.abs() * 1e-15
        }
        _ => one == other,
    }
}
