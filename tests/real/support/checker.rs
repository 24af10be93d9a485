//! The one judge of the promises: none missing, none twice, in order, the rate kept, and no run terminated.

use std::collections::{BTreeMap, HashMap, HashSet};

use serde::Deserialize;
use temporalio_common::protos::temporal::api::enums::v1::WorkflowExecutionStatus;

use super::{Run, Scene, Seen, wait_for, wait_until};

#[derive(Deserialize)]
struct Items {
    #[serde(default)]
    group: String,
    #[serde(default)]
    batch_id: String,
    items: Vec<Item>,
}

#[derive(Deserialize)]
struct Item {
    value: Event,
    partition: i32,
    offset: i64,
}

#[derive(Deserialize)]
struct Event {
    group: String,
    id: usize,
}

/// Judges a scene whose batches go to the stream. Returns its runs.
pub fn check(scene: &Scene) -> Vec<Run> {
    let runs = check_histories(scene);
    let (mut output, mut read, mut items) = (scene.output(), 0, 0);
    let count = |record: &Seen| serde_json::from_str::<Items>(record.text()).unwrap().items.len();
    let is_batch = |record: &&Seen| record.header("weir.stream_topic") == "batches";
    while items < scene.sent_count() {
        wait_until(&format!("more than {items} of {} items are out", scene.sent_count()), || {
            output.read().len() > read
        });
        items += output.records[read..].iter().filter(is_batch).map(count).sum::<usize>();
        read = output.records.len();
    }
    check_mirror(&output.records);
    check_batches(scene, output.records.iter().filter(is_batch).map(Seen::text));
    runs
}

/// Promise 9, where a group may have had several workflows, whose batches have no order among them.
pub fn check_each_once(scene: &Scene) -> Vec<Run> {
    let (runs, count) = (check_histories(scene), scene.sent_count());
    let ids = |items: Vec<u64>| {
        let mut times = vec![0; count];
        items.into_iter().for_each(|id| times[id as usize] += 1);
        times.iter().position(|times| *times != 1)
    };
    let signals = runs.iter().flat_map(|run| run.arguments("add-items"));
    let signalled = signals.flat_map(|json| serde_json::from_slice::<Items>(json).unwrap().items);
    assert_eq!(
        ids(signalled.map(|item| item.value.id as u64).collect()),
        None,
        "an event was not signalled once"
    );
    let handed_on = scene.items(count).into_iter().map(|(_, item)| item["value"]["id"].as_u64().unwrap());
    assert_eq!(ids(handed_on.collect()), None, "an event is not in one batch");
    runs
}

/// Promise 5 and promise 2, on batches in the order in which they were handed on.
pub fn check_batches<'a>(scene: &Scene, batches: impl IntoIterator<Item = &'a str>) {
    let sent = scene.sent.lock().unwrap().clone();
    let (mut times, mut last, mut batch_ids) = (vec![0; sent.len()], HashMap::new(), HashSet::new());
    for batch in batches {
        let Items { group, batch_id, items } = serde_json::from_str(batch).unwrap();
        assert!(batch_ids.insert(batch_id.clone()), "two batches have the ID {batch_id}");
        for Item { value, partition, offset } in items {
            assert_eq!(
                (&value.group, &sent[value.id]),
                (&group, &group),
                "an item is in another group's batch"
            );
            times[value.id] += 1;
            assert_eq!(times[value.id], 1, "event {} is in two batches", value.id);
            let before = last.insert((group.clone(), partition), offset);
            assert!(
                before < Some(offset),
                "{group} got offset {offset} of partition {partition} after {before:?}"
            );
        }
    }
    assert_eq!(times.iter().position(|times| *times == 0), None, "an event is in no batch");
}

/// Promise 6: each chain's stream offsets come once, in order and with no gap.
pub fn check_mirror(records: &[Seen]) {
    let mut next: HashMap<&str, u64> = HashMap::new();
    for record in records {
        let workflow_id = record.header("weir.workflow_id");
        assert_eq!(record.key.as_deref(), Some(workflow_id.as_bytes()));
        let expected = next.entry(record.header("weir.first_run_id")).or_default();
        assert_eq!(
            record.header("weir.offset"),
            expected.to_string(),
            "a stream offset of {workflow_id}, at offset {} of partition {}",
            record.offset,
            record.partition
        );
        *expected += 1;
    }
}

/// Promises 1 to 5, on what Temporal holds. The accumulator's dedup cannot hide a record that was sent twice.
pub fn check_histories(scene: &Scene) -> Vec<Run> {
    scene.wait_for_commit();
    let signalled = |run: &Run| {
        run.arguments("add-items")
            .into_iter()
            .filter_map(|json| serde_json::from_slice::<Items>(json).ok())
            .flat_map(|signal| signal.items)
            .collect::<Vec<_>>()
    };
    // The visibility store lists a run a moment after it starts.
    let (runs, items) = wait_for("every event is in a history", || {
        let runs = scene.temporal.runs();
        for run in &runs {
            assert_ne!(
                run.info.status(),
                WorkflowExecutionStatus::Terminated,
                "Temporal terminated {}",
                run.workflow_id
            );
        }
        let items: Vec<Vec<Item>> = runs.iter().map(signalled).collect();
        let events: HashSet<usize> = items.iter().flatten().map(|item| item.value.id).collect();
        (events.len() == scene.sent_count()).then_some((runs, items))
    });
    let (mut last, mut times) = (HashMap::new(), BTreeMap::<&str, Vec<i64>>::new());
    for (run, items) in runs.iter().zip(items) {
        for Item { value, partition, offset } in items {
            let before = last.insert((&run.workflow_id, partition), (offset, value.id));
            // A recreated topic reuses offsets, but only for newer events.
            let is_new =
                before.is_none_or(|(last_offset, last_id)| offset > last_offset || value.id > last_id);
            assert!(
                is_new,
                "{} got offset {offset} of partition {partition} after {before:?}: twice, or out of order",
                run.workflow_id
            );
        }
        let from_bridge = run.signals().filter(|(_, signal)| {
            signal.header.as_ref().is_some_and(|header| header.fields.contains_key("weir-positions"))
        });
        times.entry(&run.workflow_id).or_default().extend(from_bridge.map(|(time, _)| time));
    }
    times.into_iter().for_each(|(workflow_id, times)| check_rate(workflow_id, times));
    runs
}

/// Promise 3, at the default rate: never over 5 in a second, and 4 a second over any longer time.
pub fn check_rate(workflow_id: &str, mut times: Vec<i64>) {
    times.sort();
    for (count, least_millis) in [(6, 1000), (45, 10_000)] {
        let shortest = times.windows(count).map(|times| times[count - 1] - times[0]).min();
        assert!(
            shortest.is_none_or(|millis| millis >= least_millis),
            "{workflow_id} got {count} signals in {shortest:?} ms"
        );
    }
}
