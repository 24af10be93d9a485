//! Tries each route's rules on its newest records.

use anyhow::Result;
use tokio::task::block_in_place;

use super::findings::Findings;
use crate::cli::records::{Previewer, sample};
use crate::config::{Config, Route};
use crate::kafka::Cluster;

const RECORDS_OF_A_TOPIC: usize = 200;
const MOST_TOPICS: usize = 10;

pub async fn check(config: &Config, found: &mut Findings) {
    let has_rules = |route: &Route| !route.filter.is_empty() || !route.cases.is_empty();
    for (name, route) in config.routes.iter().filter(|(_, route)| has_rules(route)) {
        match unseen_path(config, name, route).await {
            Ok(None) => {}
            Ok(Some(why)) => {
                found.warn(format_args!("routes.{name}: in a sample, {why}"), "try it with weir peek")
            }
            Err(error) => found.warn(error.context(format!("cannot try the rules of routes.{name}")), ""),
        }
    }
}

async fn unseen_path(config: &Config, name: &str, route: &Route) -> Result<Option<String>> {
    let cluster = block_in_place(|| Cluster::connect(&config.kafka))?;
    let mut previewer = Previewer::new(config, name, route)?;
    for topic in block_in_place(|| cluster.topics_of(&config.inputs(route)))?.iter().take(MOST_TOPICS) {
        let group = route.consumer_group(name);
        for record in block_in_place(|| sample::read(&cluster, &group, topic, RECORDS_OF_A_TOPIC))? {
            previewer.preview(&record).await?;
        }
    }
    Ok(previewer.unseen_path())
}
