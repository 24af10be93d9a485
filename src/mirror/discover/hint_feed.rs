//! Reads the workers' hints as they come. Every replica reads them all, outside its group.

use std::collections::HashMap;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use rdkafka::consumer::Consumer as _;
use rdkafka::{Message, Offset, TopicPartitionList};
use tokio::sync::mpsc;

use crate::kafka::{self, Bounds, NewTopic, Partition, Reader};
use crate::mirror::context::MirrorContext;
use crate::telemetry::printable;
use crate::telemetry::problems::GRACE;
use crate::wire::hint::{Hint, RunNews};

const WAITING_HINTS: usize = 1024;
const RECENT_HINTS: i64 = 50_000;
const STEP: Duration = Duration::from_millis(100);
const RETRY_STEPS: u32 = 30;
/// After this with no hint the reader starts again, in case that its topic is another by now.
const SILENCE: Duration = Duration::from_secs(30);

/// The reader ends when the receiver is dropped. With hints off, that has no sender.
pub fn start(context: &Arc<MirrorContext>) -> mpsc::Receiver<Hint> {
    let (sender, hints) = mpsc::channel(WAITING_HINTS);
    if let Some(topic) = context.settings().hint_topic(&context.name) {
        let context = context.clone();
        std::thread::spawn(move || read_for_ever(&context, &topic, &sender));
    }
    hints
}

/// A hint for each wanted chain that has had a task since then, among the topic's last hints. It blocks.
pub fn recent_chains(
    context: &MirrorContext,
    since: i64,
    is_wanted: impl Fn(&RunNews) -> bool,
) -> Result<Vec<RunNews>> {
    let Some(topic) = context.settings().hint_topic(&context.name) else { return Ok(Vec::new()) };
    if context.cluster.describe(&topic)?.is_none() {
        return Ok(Vec::new());
    }
    let partition = Partition { topic, index: 0 };
    let bounds = context.cluster.bounds(std::slice::from_ref(&partition))?;
    let Some(&Bounds { low, high }) = bounds.first().filter(|it| it.low < it.high) else {
        return Ok(Vec::new());
    };
    let mut chains = HashMap::new();
    let reader = Reader::new(&context.cluster.settings, &context.group())?;
    reader.read(&[(partition, Offset::Offset(low.max(high - RECENT_HINTS)))], |record| {
        let hint = record.value.filter(|_| record.timestamp >= since).and_then(Hint::parse);
        if let Some(run) = hint.and_then(|hint| hint.run).filter(&is_wanted) {
            chains.insert(run.first_run_id.clone(), run);
        }
        ControlFlow::Continue(())
    })?;
    Ok(chains.into_values().collect())
}

fn read_for_ever(context: &MirrorContext, topic: &str, hints: &mpsc::Sender<Hint>) {
    let (mut well_at, mut has_warned) = (Instant::now(), false);
    while !hints.is_closed() {
        let Err(error) = read(context, topic, hints) else {
            well_at = Instant::now();
            continue;
        };
        if !has_warned && well_at.elapsed() > GRACE {
            has_warned = true;
            let why = printable(&kafka::in_words(&error));
            tracing::warn!(mirror = context.name, "cannot read {topic}, so accumulators are polled: {why}");
        }
        (0..RETRY_STEPS).take_while(|_| !hints.is_closed()).for_each(|_| std::thread::sleep(STEP));
    }
}

/// It starts at the topic's end. The hints' numbers show what it has missed.
fn read(context: &MirrorContext, topic: &str, hints: &mpsc::Sender<Hint>) -> Result<()> {
    context.cluster.ensure(NewTopic::hints(topic))?;
    let consumer = kafka::consumer(&context.cluster.settings, &context.group())?;
    let mut partition = TopicPartitionList::new();
    partition.add_partition_offset(topic, 0, Offset::End)?;
    consumer.assign(&partition)?;
    let (mut heard_at, mut trouble) = (Instant::now(), None);
    while !hints.is_closed() && heard_at.elapsed() < SILENCE {
        match consumer.poll(STEP) {
            Some(Ok(message)) => {
                heard_at = Instant::now();
                trouble = None;
                if let Some(hint) = message.payload().and_then(Hint::parse) {
                    let _ = hints.blocking_send(hint);
                }
            }
            // The consumer goes on by itself after a broker's failure, and loses nothing.
            Some(Err(error)) => trouble = Some(error),
            None => {}
        }
    }
    trouble.map_or(Ok(()), |error| Err(error.into()))
}
