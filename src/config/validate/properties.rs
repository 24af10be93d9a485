//! The Kafka properties that weir refuses: those that would break a promise, and those of the Java client.

use super::findings::Violations;
use crate::config::{Kafka, SASL_EXTENSIONS, nearest};

/// librdkafka properties that weir depends on: the name, the one value that is accepted, and why.
const RESERVED_PROPERTIES: &[(&str, Option<&str>, &str)] = &[
    ("enable.auto.commit", Some("false"), "offsets would be committed before their records reach Temporal"),
    ("auto.commit.enable", Some("false"), "offsets would be committed before their records reach Temporal"),
    ("enable.auto.offset.store", Some("false"), "weir chooses the offsets to commit"),
    ("isolation.level", Some("read_committed"), "aborted records would be delivered"),
    (
        "partition.assignment.strategy",
        Some("cooperative-sticky"),
        "handovers depend on cooperative rebalancing",
    ),
    ("enable.idempotence", Some("true"), "retried writes could repeat or change order"),
    ("acks", Some("all"), "an acknowledged dead letter or event could be lost"),
    ("request.required.acks", Some("all"), "an acknowledged dead letter or event could be lost"),
    ("delivery.report.only.error", Some("false"), "weir waits for each write's report"),
    ("enable.partition.eof", None, "weir sets it for each consumer"),
    ("partitioner", Some("murmur2_random"), "a workflow's events must stay on one partition"),
    ("group.id", None, "set the route's `consumer_group`"),
    ("transactional.id", None, "each mirror partition has its own"),
    ("bootstrap.servers", None, "set kafka.brokers"),
    ("metadata.broker.list", None, "set kafka.brokers"),
];

/// Names that librdkafka lacks, and what to do instead. One that ends in a dot stands for all that begin so.
const JAVA_PROPERTIES: &[(&[&str], &str)] = &[
    (&["key.deserializer", "key.serializer"], "set the route's `key_format`"),
    (&["value.deserializer", "value.serializer", "specific.avro.reader"], "set the route's `format`"),
    (&["schema.registry.url"], "set `schema_registry.url`"),
    (&["basic.auth.", "schema.registry.basic.auth."], "set `schema_registry.username` and `password`"),
    (&["bearer.auth."], "set `schema_registry.token`"),
    (&["schema.registry.ssl."], "set `schema_registry.tls`"),
    (&["max.poll.records"], "leave it out: `buffer` bounds what weir reads"),
    (&["fetch.max.wait.ms"], "set `fetch.wait.max.ms`"),
    (&["receive.buffer.bytes"], "set `socket.receive.buffer.bytes`"),
    (&["send.buffer.bytes"], "set `socket.send.buffer.bytes`"),
    (&["max.request.size"], "set `message.max.bytes`"),
    (&["buffer.memory"], "set `queue.buffering.max.kbytes`"),
    (&["default.api.timeout.ms"], "set `socket.timeout.ms`"),
    (
        &["sasl.jaas.config"],
        "set `sasl.username` and `sasl.password`, or for OAUTHBEARER `sasl.oauthbearer.client.id` and `sasl.oauthbearer.client.secret`",
    ),
    (
        &["sasl.login.", "sasl.client.callback.handler.class"],
        "leave it out; for OAUTHBEARER set `sasl.oauthbearer.token.endpoint.url`, and for MSK's IAM `kafka.aws_msk_iam`",
    ),
    (
        &["ssl.truststore.location", "ssl.truststore.type", "ssl.truststore.password"],
        "export the certificates as PEM, with `keytool -list -rfc`, and set `ssl.ca.location`",
    ),
    (&["ssl.truststore.certificates"], "set `ssl.ca.pem`"),
    (
        &["ssl.keystore.type"],
        "leave it out: `ssl.keystore.location` takes PKCS#12, and `ssl.certificate.location` and `ssl.key.location` take PEM",
    ),
    (&["ssl.keystore.key"], "set `ssl.key.pem`"),
    (&["ssl.keystore.certificate.chain"], "set `ssl.certificate.pem`"),
    (
        &[
            "ssl.protocol",
            "ssl.enabled.protocols",
            "max.block.ms",
            "exclude.internal.topics",
            "interceptor.classes",
            "metric.reporters",
            "partitioner.class",
            "auto.register.schemas",
            "use.latest.version",
        ],
        "leave it out",
    ),
];

const MECHANISMS: [&str; 5] = ["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER", "GSSAPI"];

pub fn check(kafka: &Kafka, found: &mut Violations) {
    for (name, accepted, why) in RESERVED_PROPERTIES {
        let value = kafka.property(name).map(|value| if value == "-1" { "all" } else { value });
        let harmless =
            value.is_none_or(|value| accepted.is_some_and(|accepted| value.eq_ignore_ascii_case(accepted)));
        found.require(harmless, &format!("kafka/properties/{name}"), format!("`{name}` is refused: {why}"));
    }
    let start = kafka.property("auto.offset.reset");
    let known_start = start.is_none_or(|start| ["earliest", "smallest", "beginning"].contains(&start));
    let skips = "`auto.offset.reset` is refused: it could skip records; to start a new group late, set the route's `start_from`";
    found.require(known_start, "kafka/properties/auto.offset.reset", skips);
    for name in kafka.properties.keys() {
        let is_it = |java: &&str| java == name || (java.ends_with('.') && name.starts_with(java));
        if let Some((_, mend)) = JAVA_PROPERTIES.iter().find(|(names, _)| names.iter().any(is_it)) {
            let why = format!("is a property of Java's client; {mend}");
            found.require(false, &format!("kafka/properties/{name}"), why);
        }
    }
    mechanism(kafka, found);
    let why =
        "expected pairs such as `logicalCluster=lkc-1,identityPoolId=pool-1`, whose names have only letters";
    found.require(kafka.sasl_extensions().is_some(), &format!("kafka/properties/{SASL_EXTENSIONS}"), why);
    msk_iam(kafka, found);
}

fn msk_iam(kafka: &Kafka, found: &mut Violations) {
    let Some(iam) = &kafka.aws_msk_iam else { return };
    found.region("kafka/aws_msk_iam/region", &iam.region);
    for (name, value) in &kafka.properties {
        let fits = match name.as_str() {
            "security.protocol" => value.expose().to_lowercase().starts_with("sasl"),
            "sasl.mechanism" | "sasl.mechanisms" => value.expose() == "OAUTHBEARER",
            "sasl.oauthbearer.token.endpoint.url" => false,
            _ => true,
        };
        let why = "leave it out: `aws_msk_iam` says how to sign in";
        found.require(fits, &format!("kafka/properties/{name}"), why);
    }
}

fn mechanism(kafka: &Kafka, found: &mut Violations) {
    let is_used =
        kafka.property("security.protocol").is_some_and(|name| name.to_lowercase().starts_with("sasl"));
    for key in ["sasl.mechanism", "sasl.mechanisms"] {
        let Some(name) = kafka.property(key).filter(|name| is_used && !MECHANISMS.contains(name)) else {
            continue;
        };
        let hint = match nearest(name, MECHANISMS) {
            _ if name.eq_ignore_ascii_case("AWS_MSK_IAM") => {
                "for MSK's IAM leave it out and set `kafka.aws_msk_iam.region`, to use OAUTHBEARER; ".into()
            }
            Some(near) => format!("did you mean `{near}`? "),
            None => String::new(),
        };
        let message = format!("unknown mechanism; {hint}expected one of: {}", MECHANISMS.join(", "));
        found.require(false, &format!("kafka/properties/{key}"), message);
    }
}
