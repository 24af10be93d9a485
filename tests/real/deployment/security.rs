//! Secured brokers, gateways, registries and namespaces.

use std::path::Path;

use crate::support::checker::*;
use crate::support::*;

fn client_tls() -> Value {
    json!({"ca_file": certificates("ca.pem"), "cert_file": certificates("client.pem"), "key_file": certificates("client.key")})
}

fn over_sasl(properties: Value) -> Scene {
    let scene = Scene::new(1);
    let tls = json!({"brokers": scene.kafka.sasl_brokers, "properties": {"security.protocol": "SASL_SSL", "ssl.ca.location": certificates("ca.pem")}});
    scene.with(json!({"kafka": tls})).with(json!({"kafka": {"properties": properties}}))
}

/// With a dead letter, so that every kind of Kafka client is used.
fn does_the_main_job(scene: &Scene) {
    let _weir = scene.run_all();
    scene.produce([Outgoing::of("not JSON")]);
    scene.send(3, 30);
    check(scene);
}

fn from_file(path: &Path) -> String {
    format!("${{file:{}}}", path.display())
}

#[test]
fn a_wrong_scram_password_gives_one_message_and_a_rotated_file_mends_it() {
    let scene = over_sasl(json!({"sasl.mechanism": "SCRAM-SHA-512", "sasl.username": "weir"}));
    let password = from_file(&scene.file("password", "wrong-battery\n"));
    let scene = scene.with(json!({"kafka": {"properties": {"sasl.password": password}}}));
    let (weir, refusal) = (scene.run("bridge,worker,mirror"), scene.cli(&["check"]).fails(1));
    weir.wait_for_metric("problem", r#"component="kafka",cause="denied""#, 1);
    let errors: Vec<Value> =
        json_lines(&weir.log()).into_iter().filter(|line| line["level"] != "INFO").collect();
    assert_eq!(errors.len(), 1, "{errors:?}");
    for text in [errors[0].to_string(), refusal] {
        assert_has(&text, &["cannot use Kafka", "invalid credentials"]);
        assert!(!text.contains("wrong-battery"));
    }
    assert!(!weir.get("/status.json").1.contains("wrong-battery"));
    scene.file("password", "correct-horse\n");
    scene.send(3, 30);
    check(&scene);
    assert!(!weir.ready().log().contains("correct-horse"));
}

#[test]
fn kafka_takes_sasl_plain() {
    does_the_main_job(&over_sasl(
        json!({"sasl.mechanism": "PLAIN", "sasl.username": "weir", "sasl.password": "correct-horse"}),
    ));
}

#[test]
fn kafka_takes_a_token_from_client_credentials() {
    let provider = services(&["--authorization", "Basic d2VpcjpzM2NyZXQ="]);
    does_the_main_job(&over_sasl(json!({
        "sasl.mechanism": "OAUTHBEARER",
        "sasl.oauthbearer.method": "oidc",
        "sasl.oauthbearer.token.endpoint.url": format!("{}/token", provider.url()),
        "sasl.oauthbearer.client.id": "weir",
        "sasl.oauthbearer.client.secret": "s3cret",
    })));
}

#[test]
fn kafka_and_temporal_take_mutual_tls() {
    let scene = Scene::new(1);
    let gateway = Process::start(
        python("tests/python/gateway.py").arg(&scene.temporal.server.address).arg(certificates("")),
    );
    let properties = json!({"security.protocol": "SSL", "ssl.ca.location": certificates("ca.pem"), "ssl.certificate.location": certificates("client.pem"), "ssl.key.location": certificates("client.key")});
    let kafka = json!({"brokers": scene.kafka.mutual_tls_brokers, "properties": properties});
    let scene = scene.with(json!({"kafka": kafka, "temporal": {"address": gateway.url(), "tls": {"ca_file": certificates("ca.pem")}}}));
    assert_has(&scene.cli(&["check"]).fails(1), &["cannot use Temporal"]);
    does_the_main_job(&scene.with(json!({"temporal": {"tls": client_tls()}})));
}

#[test]
fn a_refused_api_key_holds_records_until_its_file_is_rotated() {
    let scene = Scene::new(1);
    let gateway = Process::start(
        python("tests/python/gateway.py")
            .arg(&scene.temporal.server.address)
            .arg(certificates(""))
            .arg("new-key"),
    );
    let temporal = json!({"address": gateway.url(), "api_key": from_file(&scene.file("key", "old-key")), "tls": {"ca_file": certificates("ca.pem")}, "compression": "gzip"});
    let scene = scene.with(json!({"temporal": temporal}));
    scene.send(3, 30);
    let weir = scene.run("bridge,worker,mirror");
    weir.wait_for_metric("call_errors_total", "denied", 3);
    assert_eq!((scene.committed(), weir.metric("dead_letters_total", "")), (0, 0));
    scene.file("key", "new-key");
    check(&scene);
    assert!(!weir.log().contains("old-key") && !weir.log().contains("new-key"));
}

#[test]
fn the_registry_takes_basic_bearer_and_tls_authentication() {
    let (scene, folder) = (Scene::new(1), certificates("").display().to_string());
    let ways = [
        (["--authorization", "Basic d2VpcjpzM2NyZXQ="], json!({"username": "weir", "password": "s3cret"})),
        (["--authorization", "Bearer s3cret"], json!({"token": "s3cret"})),
        (["--tls", &folder], json!({"tls": client_tls()})),
    ];
    ways.into_iter().fold(scene, |scene, (arguments, credentials)| {
        let registry = services(&arguments);
        let scene = scene
            .with(json!({"schema_registry": null}))
            .with(json!({"schema_registry": {"url": registry.url()}}));
        assert_has(&scene.cli(&["check"]).fails(1), &["cannot use the schema registry"]);
        let scene = scene.with(json!({"schema_registry": credentials}));
        assert_has(&scene.cli(&["check"]).ok(), &["the schema registry answers"]);
        scene
    });
}

#[test]
fn with_a_codec_temporal_holds_no_plain_payload_and_an_outage_loses_nothing() {
    let codec = services(&[]);
    let scene = Scene::new(1).with(json!({"temporal": {"codec": {"url": codec.url()}}}));
    codec.get("/outage/on");
    scene.send(3, 30);
    let weir = scene.run_all();
    weir.wait_for_metric("call_errors_total", "codec", 1);
    codec.get("/outage/off");
    scene.items(30);
    check_batches(&scene, scene.stream("batches", 3).iter().map(Seen::text));
    for run in scene.temporal.runs() {
        let signalled = run.signals().flat_map(|(_, signal)| &signal.input.as_ref().unwrap().payloads);
        assert!(signalled.chain(run.input()).all(|payload| payload.metadata["encoding"] == b"binary/zlib"));
    }
    assert_eq!(json_lines(&scene.cli(&["status", "g0", "--json"]).ok())[0]["status"]["handed_on"], 10);
    assert_eq!(scene.audit(), json!({"delivered": 30}));
    assert!(scene.accounts(&["trace", "g0"]).iter().all(|line| line["batch_id"].is_string()));
}

#[test]
fn a_worker_that_lacks_the_codec_drops_nothing() {
    let (codec, scene) = (services(&[]), Scene::new(1));
    let worker = scene.run("worker").ready();
    let scene = scene.with(json!({"temporal": {"codec": {"url": codec.url()}}}));
    let _others = scene.run("bridge,mirror");
    scene.send(1, 5);
    wait_until("a task has failed", || {
        scene.temporal.runs().iter().any(|run| format!("{:?}", run.events).contains("set temporal.codec"))
    });
    worker.stop();
    let _worker = scene.run("worker");
    assert_eq!(scene.items(5).len(), 5);
}
