//! Starts one node of an Apache Kafka cluster in KRaft mode, as both broker and controller.

use super::engine::{KAFKA, Place, Server, uses_oldest_servers};
use super::{certificates, free_port, tool};

#[derive(Clone, Copy)]
pub struct Ports {
    pub plain: u16,
    pub sasl: u16,
    pub tls: u16,
    controller: u16,
}

impl Ports {
    pub fn free() -> Self {
        Self { plain: free_port(), sasl: free_port(), tls: free_port(), controller: free_port() }
    }
}

fn properties(place: &Place, node: usize, cluster: &[Ports]) -> String {
    let Ports { plain, sasl, tls, controller } = cluster[node];
    let voter = |(node, ports): (usize, &Ports)| format!("{node}@127.0.0.1:{}", ports.controller);
    let voters = cluster.iter().enumerate().map(voter).collect::<Vec<_>>().join(",");
    let (replicas, in_sync) = (cluster.len(), cluster.len().min(2));
    let Place { folder, host, .. } = place;
    let mut listeners = vec![("PLAINTEXT", plain)];
    // The oldest broker takes no key without a password.
    if !uses_oldest_servers() {
        listeners.extend([("SASL_SSL", sasl), ("SSL", tls)]);
    }
    let [listeners, advertised] = [host, super::host().as_str()].map(|host| {
        listeners.iter().map(|(name, port)| format!("{name}://{host}:{port}")).collect::<Vec<_>>().join(",")
    });
    let login = "org.apache.kafka.common.security";
    format!(
        "process.roles=broker,controller
node.id={node}
controller.quorum.voters={voters}
controller.listener.names=CONTROLLER
listeners={listeners},CONTROLLER://127.0.0.1:{controller}
advertised.listeners={advertised}
listener.security.protocol.map=PLAINTEXT:PLAINTEXT,SASL_SSL:SASL_SSL,SSL:SSL,CONTROLLER:PLAINTEXT
log.dirs={folder}/data
auto.create.topics.enable=false
offsets.topic.replication.factor={replicas}
offsets.topic.num.partitions=1
transaction.state.log.replication.factor={replicas}
transaction.state.log.min.isr={in_sync}
min.insync.replicas={in_sync}
transaction.state.log.num.partitions=1
group.initial.rebalance.delay.ms=0
message.max.bytes=8388608
log.cleaner.backoff.ms=500
log.cleaner.dedupe.buffer.size=8388608
ssl.keystore.type=PEM
ssl.keystore.location={folder}/keystore.pem
ssl.truststore.type=PEM
ssl.truststore.location={folder}/ca.pem
listener.name.ssl.ssl.client.auth=required
sasl.enabled.mechanisms=SCRAM-SHA-512,PLAIN,OAUTHBEARER
listener.name.sasl_ssl.scram-sha-512.sasl.jaas.config={login}.scram.ScramLoginModule required;
listener.name.sasl_ssl.plain.sasl.jaas.config={login}.plain.PlainLoginModule required user_weir=\"correct-horse\";
listener.name.sasl_ssl.oauthbearer.sasl.jaas.config={login}.oauthbearer.OAuthBearerLoginModule required unsecuredLoginStringClaim_sub=\"broker\";
"
    )
}

/// The node's ID is its place in `cluster`. `settings` are more lines for its properties.
pub fn start(node: usize, cluster: &[Ports], settings: &[&str]) -> Server {
    let place = if cluster.len() == 1 { Place::new() } else { Place::local() };
    let read = |name| std::fs::read(certificates(name)).unwrap();
    let files = vec![
        ("server.properties", (properties(&place, node, cluster) + &settings.join("\n")).into()),
        ("keystore.pem", [read("server.key"), read("server.pem")].concat()),
        ("ca.pem", read("ca.pem")),
    ];
    let (folder, user) = match uses_oldest_servers() {
        true => ("oldest/kafka", ""),
        false => ("kafka", "--add-scram 'SCRAM-SHA-512=[name=weir,password=correct-horse]'"),
    };
    let script = format!(
        r#"java="java -Xmx1g -XX:TieredStopAtLevel=1 -XX:+UseSerialGC -Xverify:none -Dorg.slf4j.simpleLogger.defaultLogLevel=warn"
        [ -f {}/data/meta.properties ] ||
            $java -cp "$0/*" kafka.tools.StorageTool format -t d2Vpci10ZXN0cy1rYWZrYQ -c "$1" {user} &&
            exec $java -cp "$0/*" kafka.Kafka "$1""#,
        place.folder
    );
    let jars = if place.is_container { "/opt/kafka/libs".into() } else { tool(folder).display().to_string() };
    let arguments = ["-c".into(), script, jars, format!("{}/server.properties", place.folder)];
    let Ports { plain, sasl, tls, .. } = cluster[node];
    Server::start(&KAFKA, place, Some("/bin/sh"), &arguments, files, &[plain, sasl, tls])
}
