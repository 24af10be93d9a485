//! Tries each route's rules and keys on its newest records.

use anyhow::Result;
use tokio::task::block_in_place;

use super::findings::Findings;
use crate::cli::records::{Previewer, sample};
use crate::config::{Config, Route};
use crate::kafka::Cluster;

const RECORDS_OF_A_TOPIC: usize = 200;
const MOST_TOPICS: usize = 10;

pub async fn check(config: &Config, found: &mut Findings) {
    for (name, route) in &config.routes {
        match warnings(config, name, route).await {
            Ok(warnings) => warnings.into_iter().for_each(|why| found.warn(why, "try it with weir peek")),
            Err(error) => found.warn(error.context(format!("cannot try the rules of routes.{name}")), ""),
        }
    }
}

async fn warnings(config: &Config, name: &str, route: &Route) -> Result<Vec<String>> {
    let cluster = block_in_place(|| Cluster::connect(&config.kafka))?;
    let mut previewer = Previewer::new(config, name, route)?;
    for topic in block_in_place(|| cluster.topics_of(&config.inputs(route)))?.iter().take(MOST_TOPICS) {
        let group = route.consumer_group(name);
        for record in block_in_place(|| sample::read(&cluster, &group, topic, RECORDS_OF_A_TOPIC))? {
            previewer.preview(&record).await?;
        }
    }
    let unseen = previewer.unseen_path().map(|why| format!("routes.{name}: in a sample, {why}"));
    Ok(unseen.into_iter().chain(previewer.doubts()).collect())
}
