//! librdkafka's mock cluster, for the demo: the real protocol, but only about 5 MB a partition.

use anyhow::{Context, Result};
use rdkafka::ClientConfig;
use rdkafka::producer::{BaseProducer, Producer as _};

pub struct EmbeddedBroker {
    pub address: String,
    /// The cluster lives as long as this client.
    _owner: BaseProducer,
}

impl EmbeddedBroker {
    /// Each topic gets one partition.
    pub fn start(topics: &[&str]) -> Result<Self> {
        let owner: BaseProducer = ClientConfig::new().set("test.mock.num.brokers", "1").create()?;
        super::native::elect_mock_controller(owner.client(), 1)?;
        let cluster = owner.client().mock_cluster().context("the embedded broker did not start")?;
        for topic in topics {
            cluster.create_topic(topic, 1, 1)?;
        }
        let address = cluster.bootstrap_servers();
        drop(cluster);
        Ok(Self { address, _owner: owner })
    }
}
