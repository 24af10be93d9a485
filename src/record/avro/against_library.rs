//! Holds weir's reader to `apache-avro`'s, on made-up schemas and data.

use apache_avro::reader::datum::GenericDatumReader;
use apache_avro::types::Value as Datum;
use apache_avro::writer::datum::GenericDatumWriter;
use base64::prelude::*;
use chrono::{DateTime, SecondsFormat};
use fastrand::Rng;
use num_bigint::BigInt;
use proptest::prelude::*;
use serde_json::{Value, json};

use super::{AvroSchema, write_json};
use crate::record::testing::*;

const SCALARS: u8 = 14;
const KINDS: u8 = SCALARS + 4;

/// Makes data of one schema.
type Maker = Box<dyn Fn(&mut Rng) -> Datum>;

fn text(random: &mut Rng) -> String {
    let letter = |random: &mut Rng| if random.bool() { random.char(..'\u{80}') } else { random.char(..) };
    (0..random.usize(..6)).map(|_| letter(random)).collect()
}

fn bytes(random: &mut Rng, length: usize) -> Vec<u8> {
    (0..length).map(|_| random.u8(..)).collect()
}

fn scalar(kind: u8, name: &str) -> (Value, fn(&mut Rng) -> Datum) {
    let logical = |base, name| json!({"type": base, "logicalType": name});
    match kind {
        0 => (json!("null"), |_| Datum::Null),
        1 => (json!("boolean"), |it| Datum::Boolean(it.bool())),
        2 => (json!("int"), |it| Datum::Int(it.i32(..) >> it.u8(..32))),
        3 => (json!("long"), |it| Datum::Long(it.i64(..) >> it.u8(..64))),
        4 => (json!("float"), |it| Datum::Float(f32::from(it.i16(..)) / 8.0)),
        5 => (json!("double"), |it| Datum::Double(f64::from(it.i32(..)) / 64.0)),
        6 => (json!("string"), |it| Datum::String(text(it))),
        7 => (json!("bytes"), |it| Datum::Bytes(text(it).into())),
        8 => (json!({"type": "fixed", "name": name, "size": 3}), |it| Datum::Fixed(3, bytes(it, 3))),
        9 => (json!({"type": "enum", "name": name, "symbols": ["A0", "A1"]}), |it| {
            let index = it.u32(..2);
            Datum::Enum(index, format!("A{index}"))
        }),
        10 => (logical("int", "date"), |it| Datum::Date(it.i32(-50_000..50_000))),
        11 => (logical("long", "timestamp-millis"), |it| Datum::TimestampMillis(it.i64(..) >> 22)),
        12 => (logical("long", "timestamp-micros"), |it| Datum::TimestampMicros(it.i64(..) >> 12)),
        _ => (json!({"type": "bytes", "logicalType": "decimal", "precision": 20, "scale": 2}), |it| {
            let unscaled = BigInt::from(it.i64(..) >> it.u8(..64));
            Datum::Decimal(apache_avro::Decimal::new(unscaled.to_signed_bytes_be()).unwrap())
        }),
    }
}

fn of_kind(kind: u8, random: &mut Rng, depth: u8) -> (Value, Maker) {
    let name = format!("N{}", random.u64(..));
    let any =
        |random: &mut Rng| of_kind(random.u8(..if depth < 3 { KINDS } else { SCALARS }), random, depth + 1);
    match kind.checked_sub(SCALARS) {
        None => {
            let (schema, make) = scalar(kind, &name);
            (schema, Box::new(make))
        }
        Some(0) => {
            let (items, make) = any(random);
            let make = move |it: &mut Rng| Datum::Array((0..it.u8(..4)).map(|_| make(it)).collect());
            (json!({"type": "array", "items": items}), Box::new(make))
        }
        Some(1) => {
            let (values, make) = any(random);
            let make =
                move |it: &mut Rng| Datum::Map((0..it.u8(..4)).map(|_| (text(it), make(it))).collect());
            (json!({"type": "map", "values": values}), Box::new(make))
        }
        Some(2) => {
            let (types, makers): (Vec<_>, Vec<_>) = (0..random.u8(..5)).map(|_| any(random)).unzip();
            let fields: Value =
                (0..).zip(types).map(|(n, it)| json!({"name": format!("f{n}"), "type": it})).collect();
            let make = move |it: &mut Rng| {
                Datum::Record((0..).zip(&makers).map(|(n, make)| (format!("f{n}"), make(it))).collect())
            };
            (json!({"type": "record", "name": name, "fields": fields}), Box::new(make))
        }
        Some(_) => {
            // No two of these have one underlying type, and none is a union.
            let kinds = random.choose_multiple((0..10).chain(SCALARS..KINDS - 1), 3);
            let (branches, makers): (Vec<_>, Vec<_>) =
                kinds.into_iter().map(|kind| of_kind(kind, random, depth + 1)).unzip();
            let make = move |it: &mut Rng| {
                let index = it.u32(..3);
                Datum::Union(index, makers[index as usize](it).into())
            };
            (branches.into(), Box::new(make))
        }
    }
}

/// As docs/formats.md spells it.
fn spelled(datum: Datum) -> Value {
    spelled_with(datum, &Value::from)
}

/// `decimal` gets the digits of each.
fn spelled_with(datum: Datum, decimal: &dyn Fn(String) -> Value) -> Value {
    let spelled = |inner| spelled_with(inner, decimal);
    let instant = |time: Option<DateTime<_>>, unit| json!(time.unwrap().to_rfc3339_opts(unit, true));
    match datum {
        Datum::Bytes(bytes) | Datum::Fixed(_, bytes) => json!(BASE64_STANDARD.encode(bytes)),
        Datum::Float(number) => serde_json::from_str(&format!("{number:?}")).unwrap(),
        Datum::Date(days) => {
            json!(DateTime::from_timestamp(i64::from(days) * 86_400, 0).unwrap().date_naive().to_string())
        }
        Datum::TimestampMillis(count) => {
            instant(DateTime::from_timestamp_millis(count), SecondsFormat::Millis)
        }
        Datum::TimestampMicros(count) => {
            instant(DateTime::from_timestamp_micros(count), SecondsFormat::Micros)
        }
        Datum::Decimal(unscaled) => {
            let cents =
                i128::try_from(BigInt::from_signed_bytes_be(&Vec::try_from(unscaled).unwrap())).unwrap();
            let sign = if cents < 0 { "-" } else { "" };
            decimal(format!("{sign}{}.{:02}", cents.abs() / 100, cents.abs() % 100))
        }
        Datum::Union(_, inner) => spelled(*inner),
        Datum::Array(items) => items.into_iter().map(spelled).collect(),
        Datum::Map(entries) => entries.into_iter().map(|(key, value)| (key, spelled(value))).collect(),
        Datum::Record(fields) => fields.into_iter().map(|(name, value)| (name, spelled(value))).collect(),
        plain => plain.try_into().unwrap(),
    }
}

proptest! {
    #![proptest_config(seeded(2000))]

    #[test]
    fn an_expression_sees_what_the_library_reads_with_decimals_as_numbers(seed: u64) {
        let random = &mut Rng::with_seed(seed);
        let (text, make) = of_kind(random.u8(SCALARS - 1..KINDS), random, 0);
        let theirs = apache_avro::Schema::parse(text.clone())?;
        let bytes = GenericDatumWriter::builder(&theirs).build()?.write_value_to_vec(make(random))?;
        let expected = GenericDatumReader::builder(&theirs).build()?.read_value(&mut bytes.as_slice())?;
        let expected = spelled_with(expected, &|digits| serde_json::from_str(&digits).unwrap());
        let seen = computed_by(&mut avro_decoder(&text.to_string(), &computing("value")), &of_value(&bytes));
        prop_assert!(is_same(&serde_json::from_str(&seen)?, &expected), "{} is not {}", seen, expected);
    }

    #[test]
    fn the_reader_gives_what_the_library_reads(seed: u64) {
        let random = &mut Rng::with_seed(seed);
        let (text, make) = of_kind(random.u8(..KINDS), random, 0);
        let (theirs, ours) = (apache_avro::Schema::parse(text.clone())?, AvroSchema::parse(&text.to_string(), &[]).unwrap());
        let bytes = GenericDatumWriter::builder(&theirs).build()?.write_value_to_vec(make(random))?;
        let expected = GenericDatumReader::builder(&theirs).build()?.read_value(&mut bytes.as_slice())?;
        let mut json = Vec::new();
        prop_assert_eq!(write_json(&ours, &bytes, &mut json).err(), None);
        prop_assert_eq!(serde_json::from_slice::<Value>(&json)?, spelled(expected), "{}", text);
        if !bytes.is_empty() {
            prop_assert!(write_json(&ours, &bytes[..random.usize(..bytes.len())], &mut json).is_err());
        }
    }
}
