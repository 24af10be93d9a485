//! Makes the mirror's topics, and watches the one whose loss would repeat events.

use std::sync::Arc;
use std::time::Duration;

use crate::kafka::{self, NewTopic};
use crate::mirror::context::MirrorContext;

const SETTINGS_INTERVAL: Duration = Duration::from_secs(10);

/// Waits until the mirror's topics exist, and returns the checkpoint topic's partition count.
pub async fn ensure(context: &Arc<MirrorContext>) -> usize {
    loop {
        let own = context.clone();
        let ensured = kafka::blocking(move || {
            for topic in own.settings().output_topics() {
                own.cluster.ensure(NewTopic::output(topic))?;
            }
            own.cluster
                .ensure(NewTopic::checkpoints(&own.checkpoint_topic, own.settings().checkpoint_partitions))
        });
        let ensured = ensured.await;
        if !ensured.as_ref().is_err_and(anyhow::Error::is::<kafka::Unanswered>)
            && let Some(info) = kafka::track(&context.component, "topics", ensured)
        {
            return info.partitions.max(1);
        }
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
}

/// Reports a checkpoint topic that is out of reach or would lose checkpoints, for as long as it is. It never returns.
pub async fn watch_checkpoint_topic(context: &Arc<MirrorContext>) {
    loop {
        // The group's member is told only once that it has lost the topic.
        let own = context.clone();
        let described = kafka::blocking(move || own.cluster.partitions(&own.checkpoint_topic)).await;
        if !described.as_ref().is_err_and(anyhow::Error::is::<kafka::Unanswered>) {
            kafka::track(&context.component, "topics", described);
        }
        let own = context.clone();
        // To read the settings is a right that weir can do without.
        if let Ok(settings) = kafka::blocking(move || own.cluster.topic_settings(&own.checkpoint_topic)).await
        {
            let loss = format!(
                "{} deletes old records, so idle workflows will lose their checkpoints and be copied again; set its cleanup.policy to compact",
                context.checkpoint_topic
            );
            let compaction = if settings.expires_records() { Err(loss) } else { Ok(()) };
            context.component.track("compaction", compaction);
        }
        tokio::time::sleep(SETTINGS_INTERVAL).await;
    }
}
