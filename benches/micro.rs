//! Decoding and the lane core, with no server. `make microbench` runs them.

use std::hint::black_box;

use apache_avro::reader::datum::GenericDatumReader;
use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use weir::internals::{Pipeline, drain_lanes};

const KEYS: &str = "group_key: value.order_id, item_key: value.item_id";

fn order_json() -> String {
    format!(
        r#"{{"order_id":"order-00017","item_id":"item-00001042","quantity":3,"price":19.99,"note":"{}"}}"#,
        "x".repeat(111)
    )
}

fn order_avro() -> Vec<u8> {
    let text = |text: &str| {
        let mut bytes = Vec::new();
        prost::encoding::encode_varint(2 * text.len() as u64, &mut bytes);
        [bytes, text.into()].concat()
    };
    [
        text("order-00017"),
        text("item-00001042"),
        vec![6],
        19.99f64.to_le_bytes().into(),
        text(&"x".repeat(111)),
    ]
    .concat()
}

fn decoding(criterion: &mut Criterion) {
    let avro = format!(
        "{KEYS}, format: avro, schema: {{file: '{}/benches/order.avsc'}}",
        env!("CARGO_MANIFEST_DIR")
    );
    let (mut group, json) = (criterion.benchmark_group("decode"), order_json());
    group.throughput(Throughput::Elements(1));
    let comparing = format!("{KEYS}, filter: value.price > 10");
    for (name, keys, bytes) in [
        ("json", KEYS, json.clone().into_bytes()),
        ("json_with_a_comparison", &comparing, json.clone().into_bytes()),
        ("avro", &avro, order_avro()),
    ] {
        let mut pipeline = Pipeline::new(keys);
        group.bench_function(name, |bencher| {
            bencher.iter(|| assert!(pipeline.decode(black_box(&bytes), |item| _ = black_box(item))))
        });
    }
    // Only the step from bytes to JSON text, which is less than `avro` does.
    let schema = apache_avro::Schema::parse_str(include_str!("order.avsc")).unwrap();
    let (reader, bytes) = (GenericDatumReader::builder(&schema).build().unwrap(), order_avro());
    group.bench_function("avro_by_apache_avro", |bencher| {
        bencher.iter(|| {
            let datum = reader.read_value(&mut black_box(bytes.as_slice())).unwrap();
            serde_json::to_vec(&serde_json::Value::try_from(datum).unwrap()).unwrap()
        })
    });
    group.bench_function("json_as_a_tree", |bencher| {
        bencher.iter(|| serde_json::from_str::<serde_json::Value>(black_box(&json)).unwrap())
    });
}

fn lanes(criterion: &mut Criterion) {
    const ITEMS: usize = 100_000;
    let (mut group, item) = (criterion.benchmark_group("lanes"), order_json());
    group.throughput(Throughput::Elements(ITEMS as u64)).sample_size(20);
    for groups in [200, 20_000] {
        let ids: Vec<String> = (0..groups).map(|number| format!("accumulator-order-{number}")).collect();
        let drain = || {
            assert_eq!(
                drain_lanes(ids.iter().map(String::as_str).cycle().take(ITEMS), item.as_bytes()),
                ITEMS
            )
        };
        group.bench_function(format!("{groups}_groups"), |bencher| bencher.iter(drain));
    }
}

criterion_group!(benches, decoding, lanes);
criterion_main!(benches);
