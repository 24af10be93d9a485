//! Reads the workers' hints as they come. Every replica reads them all, outside its group.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use rdkafka::consumer::Consumer as _;
use rdkafka::{Message, Offset, TopicPartitionList};
use tokio::sync::mpsc;

use super::context::MirrorContext;
use crate::kafka::{self, NewTopic};
use crate::telemetry::printable;
use crate::telemetry::problems::GRACE;
use crate::wire::hint::{Hint, VERSION};

const WAITING_HINTS: usize = 1024;
/// More than any hint has whose IDs Temporal takes.
const MAX_HINT_BYTES: usize = 32 << 10;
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

fn read_for_ever(context: &MirrorContext, topic: &str, hints: &mpsc::Sender<Hint>) {
    let (mut well_at, mut has_warned) = (Instant::now(), false);
    while !hints.is_closed() {
        let began = Instant::now();
        let outcome = read(context, topic, hints);
        if outcome.is_ok() || began.elapsed() > SILENCE {
            well_at = Instant::now();
            has_warned = false;
        }
        let Err(error) = outcome else { continue };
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
    let mut heard_at = Instant::now();
    while !hints.is_closed() && heard_at.elapsed() < SILENCE {
        let Some(message) = consumer.poll(STEP).transpose()? else { continue };
        heard_at = Instant::now();
        let json = message.payload().filter(|json| json.len() <= MAX_HINT_BYTES).unwrap_or_default();
        if let Some(hint) = serde_json::from_slice::<Hint>(json).ok().filter(|hint| hint.version <= VERSION) {
            let _ = hints.blocking_send(hint);
        }
    }
    Ok(())
}
