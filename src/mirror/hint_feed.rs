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
use crate::wire::hint::Hint;

const WAITING_HINTS: usize = 1024;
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
