//! The demo's sample orders.

use std::time::Duration;

use anyhow::Result;
use indicatif::ProgressBar;
use rdkafka::producer::FutureRecord;

use crate::kafka::Cluster;
use crate::wire::to_json;

pub const HOT: &str = "order-hot";
const LINES: usize = 3000;
const QUIET_ORDERS: usize = 11;

#[derive(Clone, serde::Serialize)]
pub struct OrderLine {
    pub order_id: String,
    pub item_id: String,
    sku: &'static str,
    quantity: u8,
}

/// Two lines in three are the hot order's, and one in ten is sent twice.
pub fn sample() -> Vec<OrderLine> {
    let (mut random, mut lines) = (fastrand::Rng::new(), Vec::<OrderLine>::new());
    for number in 0..LINES {
        let order_id =
            if number % 3 == 0 { format!("order-{:02}", number / 3 % QUIET_ORDERS + 1) } else { HOT.into() };
        let sku = ["anvil", "bolt", "chain", "dowel"][random.usize(..4)];
        let item_id = format!("line-{number}");
        lines.push(OrderLine { order_id, item_id, sku, quantity: random.u8(1..10) });
        if random.u8(..10) == 0 {
            lines.push(lines[random.usize(lines.len().saturating_sub(50)..lines.len())].clone());
        }
    }
    lines
}

/// Produces about a thousand lines a second.
pub async fn feed(cluster: &Cluster, topic: &str, lines: &[OrderLine], bar: &ProgressBar) -> Result<()> {
    let producer = crate::kafka::producer(&cluster.settings)?;
    let mut ticks = tokio::time::interval(Duration::from_millis(50));
    for chunk in lines.chunks(50) {
        ticks.tick().await;
        let send = |line: &OrderLine| {
            let (key, value) = (line.order_id.clone(), to_json(line));
            let record = FutureRecord::to(topic).key(&key).payload(&value);
            producer.send_result(record).map_err(|(error, _)| error)
        };
        for delivery in chunk.iter().map(send).collect::<Result<Vec<_>, _>>()? {
            delivery.await?.map_err(|(error, _)| error)?;
        }
        bar.inc(chunk.len() as u64);
    }
    Ok(())
}
