//! What the criterion benchmarks and the fuzzer reach. It is behind a feature, and no public API.

use std::time::{Duration, Instant};

use crate::bridge::{
    Answer, Arrival, Call, Core, HistorySize, Intake, Origin, ResumePoint, Settings, Taken, case_settings,
};
use crate::config::{Config, Route};
use crate::kafka::Bounds;
use crate::now::Now;
use crate::record::{Fetched, Record, SchemaSource, Target, Undecoded};

fn route(keys: &str) -> Route {
    let text =
        format!("schema_registry: {{url: 'http://127.0.0.1:1'}}\nroutes: {{r: {{topics: t, {keys}}}}}");
    let mut config = Config::parse(&text).expect("a valid route");
    config.routes.remove("r").expect("the route above")
}

pub fn is_valid_config(text: &str) -> bool {
    Config::parse(text).is_ok_and(|config| config.hazards().is_empty())
}

/// From a record's bytes to its item.
pub struct Pipeline(Intake);

impl Pipeline {
    pub fn new(route_keys: &str) -> Self {
        Self(Intake::new("r", &route(route_keys)).expect("a readable schema"))
    }

    /// The bytes serve as both value and key. Returns whether the record was taken.
    pub fn decode(&mut self, bytes: &[u8], use_item: impl FnOnce(&[u8])) -> bool {
        let record = Record {
            topic: "orders",
            key: Some(bytes),
            value: Some(bytes),
            headers: &[("h", Some(b"h"))],
            ..Record::default()
        };
        let taken = self.0.prepare(&record, Origin { epoch: "epoch", ..Origin::default() });
        if let Ok(Taken::Arrival { arrival, .. }) = &taken {
            use_item(arrival.item.unwrap_or_default());
        }
        taken.is_ok()
    }
}

/// Gives an expression's JSON for a value. It panics where that differs between two runs, or the CEL library did.
pub fn compute(expression: &str, value: &[u8]) -> Option<Vec<u8>> {
    let quoted = serde_json::Value::from(expression.replace("${", "$${"));
    let keys = format!(
        "let: {{it: {quoted}}}, group_key: header.h, item_value: let.it, cases: [{{when: let.it == 0}}, {{when: {quoted}}}]"
    );
    let config = |keys: &str| Config::parse(&format!("routes: {{r: {{topics: t, {keys}}}}}")).ok();
    config(&keys).map(|config| config.warnings());
    let mut pipeline =
        Pipeline(Intake::new("r", &config(keys.split(", cases: ").next()?)?.routes["r"]).ok()?);
    let mut items = [None, None];
    for item in &mut items {
        pipeline.decode(value, |json| *item = Some(json.to_vec()));
    }
    assert_eq!(items[0], items[1], "one record gave two results");
    items[0].take()
}

/// Reads a framed record with a registry's schema, whose `kind` is `AVRO` or `PROTOBUF`.
pub fn decode_with_schema(kind: &str, text: &str, body: &[u8], use_item: impl FnOnce(&[u8])) {
    let Ok(schema) = SchemaSource { kind: kind.into(), text: text.into(), references: Vec::new() }.compile()
    else {
        return;
    };
    let mut pipeline = Pipeline::new(&format!(
        "format: {kind}, group_key: header.h, exclude: {{value.a: 9, 'value.b[0].a': 9}}"
    ));
    let framed = [&[0, 0, 0, 0, 1], body].concat();
    let record = Record { topic: "orders", value: Some(&framed), ..Record::default() };
    let decoder = pipeline.0.decoder();
    if let Err(Undecoded::NeedsSchema(wanted)) = decoder.decode(&record, None) {
        decoder.provide(wanted, Fetched::Schema(schema));
    }
    pipeline.decode(&framed, use_item);
}

/// Queues an item for each workflow ID, and answers every call at once. Returns how many were signalled.
pub fn drain_lanes<'a>(workflow_ids: impl Iterator<Item = &'a str>, item: &[u8]) -> usize {
    let at = |instant| Now { instant, wall_millis: 0 };
    let (mut now, mut signalled) = (Instant::now(), 0);
    let route = route("");
    let mut core = Core::new(
        Settings::new(&route, case_settings(&route), usize::MAX / 2, Duration::from_secs(15)),
        fastrand::Rng::with_seed(0),
        now,
    );
    core.assign(
        0,
        ResumePoint::new(None, Default::default(), Bounds { low: 0, high: 0 }, "epoch", &Default::default())
            .expect("no commit, so no obstacle"),
        now,
    );
    for (offset, workflow_id) in (0..).zip(workflow_ids) {
        let target = Target { group: workflow_id, route: "r", topic: "t", ..Target::default() };
        core.handle_arrival(
            Arrival {
                partition: 0,
                offset,
                case: 0,
                workflow_id,
                target,
                item: Some(item),
                resend_key: None,
                envelope: None,
                trace: None,
                record: Record::default(),
            },
            at(now),
        );
    }
    while core.used_bytes() > 0 {
        now += Duration::from_millis(250);
        if let Some(commit) = core.poll_commit(at(now)) {
            core.handle_commit(commit, true, now);
        }
        while let Some(due) = core.poll_call(at(now), || Ok(())) {
            let (lane, items) =
                (due.lane, if let Call::Deliver(signal) = due.call { signal.chunk.items() } else { 0 });
            signalled += items;
            core.handle_answer(
                lane,
                if items > 0 {
                    Answer::Accepted { started: false }
                } else {
                    Answer::Measured(HistorySize::default())
                },
                at(now),
            );
        }
    }
    signalled
}
