//! MSK's IAM, SASL extensions and the Glue registry, with moto in AWS's place.

use std::sync::{Arc, LazyLock, Mutex};

use crate::support::checker::*;
use crate::support::kafka_proxy::KafkaProxy;
use crate::support::*;

/// Its SASL listener has no TLS, and asks for a login again every few seconds.
fn behind_logins(login: impl Fn(&str) -> String + Send + Sync + 'static) -> (Scene, KafkaProxy) {
    static KAFKA: LazyLock<Arc<Kafka>> = LazyLock::new(|| {
        let protocols = "PLAINTEXT:PLAINTEXT,SASL_SSL:SASL_PLAINTEXT,SSL:SSL,CONTROLLER:PLAINTEXT";
        let settings =
            [&format!("listener.security.protocol.map={protocols}"), "connections.max.reauth.ms=8000"];
        Kafka::cluster(1, &settings).share()
    });
    let proxy = KafkaProxy::changing_logins(&KAFKA.sasl_brokers, login);
    let kafka = json!({"brokers": proxy.address, "properties": {"security.protocol": "SASL_PLAINTEXT"}});
    (Scene::on(KAFKA.clone(), TemporalServer::own(), 1).with(json!({"kafka": kafka})), proxy)
}

/// The broker gets a token only for one that is the same as AWS's signer makes.
fn on_msk(aws: &Aws) -> (Scene, KafkaProxy) {
    let url = aws.url();
    let (mut scene, proxy) = behind_logins(move |login| {
        let Some(token) = login.split('\x01').find_map(|part| part.strip_prefix("auth=Bearer ")) else {
            return login.into();
        };
        let answer = HTTP.get(format!("{url}/_/msk/{token}")).send().and_then(|answer| answer.text());
        login.replace(token, &answer.unwrap_or_default())
    });
    scene.environment = aws.place();
    (scene.with(json!({"kafka": {"aws_msk_iam": {"region": Aws::REGION}}})), proxy)
}

#[test]
fn msk_takes_keys_from_the_environment_or_a_profile() {
    let aws = Aws::start(&[]);
    let (mut scene, _proxy) = on_msk(&aws);
    assert_has(&scene.cli(&["check"]).fails(1), &["cannot get AWS credentials", "there are none"]);
    let profile =
        format!("[bridge]\naws_access_key_id = {}\naws_secret_access_key = {}\n", Aws::KEY_ID, Aws::SECRET);
    let file = scene.file("credentials", profile).display().to_string();
    scene.environment.extend([("AWS_SHARED_CREDENTIALS_FILE", file), ("AWS_PROFILE", "bridge".into())]);
    assert_has(&scene.cli(&["check"]).ok(), &["Kafka answers"]);
    scene.environment = aws.environment();
    assert_has(&scene.cli(&["check"]).ok(), &["Kafka answers"]);
    assert_eq!(aws.count("msk wrong"), 0);
    scene.environment.push(("AWS_SECRET_ACCESS_KEY", "another-secret".into()));
    let refusal = scene.cli(&["check"]).fails(1);
    assert!(aws.count("msk wrong") > 0 && !refusal.contains("another-secret"), "{refusal}");
}

#[test]
fn a_web_identity_is_renewed_while_weir_runs_on_msk() {
    let aws = Aws::start(&["sts"]);
    let (mut scene, _proxy) = on_msk(&aws);
    let file = scene.file("identity", "revoked-identity").display().to_string();
    let role = "arn:aws:iam::123456789012:role/weir".into();
    scene.environment.extend([("AWS_WEB_IDENTITY_TOKEN_FILE", file), ("AWS_ROLE_ARN", role)]);
    let refusal = scene.cli(&["check"]).fails(1);
    assert!(refusal.contains("InvalidIdentityToken") && !refusal.contains("revoked-identity"), "{refusal}");
    scene.file("identity", "made-up-identity");
    let _weir = scene.run_all();
    // The first credentials have expired by the time of the third.
    wait_until("three sets of credentials were used", || {
        aws.counts().keys().filter(|it| it.starts_with("msk ASIA")).count() >= 3
    });
    scene.produce([Outgoing::of("not JSON")]);
    scene.send(3, 30);
    check(&scene);
    assert_eq!(aws.count("msk wrong"), 0);
}

#[test]
fn every_login_bears_the_sasl_extensions() {
    let (provider, logins) = (services(&[]), Arc::new(Mutex::new(Vec::new())));
    let seen = logins.clone();
    let (scene, _proxy) = behind_logins(move |login| {
        seen.lock().unwrap().push(login.to_owned());
        login.into()
    });
    let scene = scene.with(json!({"kafka": {"properties": {
        "sasl.mechanism": "OAUTHBEARER",
        "sasl.oauthbearer.token.endpoint.url": format!("{}/token", provider.url()),
        "sasl.oauthbearer.client.id": "weir",
        "sasl.oauthbearer.client.secret": "s3cret",
        "sasl.oauthbearer.extensions": "logicalCluster=lkc-1, identityPoolId=pool-2",
    }}}));
    let _weir = scene.run_all();
    scene.produce([Outgoing::of("not JSON")]);
    scene.send(3, 30);
    check(&scene);
    let logins = logins.lock().unwrap();
    assert!(logins.len() >= 4);
    logins
        .iter()
        .for_each(|login| assert_has(login, &["\x01logicalCluster=lkc-1\x01identityPoolId=pool-2\x01"]));
}

fn on_glue(aws: &Aws, temporal: Arc<TemporalServer>, format: &str) -> (Scene, Vec<Vec<u8>>) {
    let glue = json!({"region": Aws::REGION, "endpoint": aws.url()});
    let mut scene = Scene::on(Kafka::shared(), temporal, 1).with(json!({"schema_registry": {"glue": glue}}));
    scene.environment = aws.environment();
    let mut writer = python("tests/python/glue.py");
    let written = finish(writer.arg(format).arg(scene.folder.path()).envs(aws.environment())).ok();
    let from_hex = |line: &str| {
        (0..line.len()).step_by(2).map(|at| u8::from_str_radix(&line[at..at + 2], 16).unwrap()).collect()
    };
    (scene.route(json!({"format": format, "item_key": null})), written.lines().map(from_hex).collect())
}

#[test]
fn glues_records_are_read_plain_and_compressed_with_one_call_for_a_schema() {
    let (aws, temporal) = (Aws::start(&["glue"]), TemporalServer::own());
    for (format, calls) in [("avro", 1), ("protobuf", 1), ("json", 0)] {
        let (scene, records) = on_glue(&aws, temporal.clone(), format);
        assert_has(&scene.cli(&["check"]).ok(), &["the schema registry answers"]);
        let before = aws.count("glue POST");
        scene.produce(records.iter().cycle().take(20).map(|record| Outgoing::of(&record[..])));
        let _weir = scene.run_all();
        let values: Vec<_> = scene.items(20).into_iter().map(|(_, item)| item["value"].clone()).collect();
        assert_eq!(values, vec![json!({"group": "g0", "id": 7}); 20], "{format}");
        assert_eq!(aws.count("glue POST") - before, calls, "{format}");
        let mut init = weir();
        init.args(["init", "-b", &scene.kafka.brokers, "-t", &scene.name, "--glue", Aws::REGION, "-o", "-"]);
        assert_has(&finish(init.envs(aws.environment())).ok(), &[&format!("format: {format}"), "glue:"]);
        if format == "protobuf" {
            let workflow = json!({"type": "T", "id": "{offset}"});
            let scene =
                scene.route(json!({"delivery": "start", "workflow": workflow, "payload": "protobuf"}));
            let peeked = json_lines(&scene.cli(&["peek", "--json", "-n", "20"]).ok());
            assert_eq!(Vec::from_iter(peeked.iter().map(|it| &it["item"])), [&json!("CgJnMBAH"); 20]);
        }
    }
}

#[test]
fn while_glue_is_away_a_partition_waits_and_only_an_unknown_version_is_a_dead_letter() {
    let aws = Aws::start(&["glue"]);
    let (scene, records) = on_glue(&aws, TemporalServer::own(), "avro");
    let mut unknown = records[0].clone();
    unknown[2] ^= 1;
    scene.produce([&records[0], &unknown, &records[1]].map(|record| Outgoing::of(&record[..])));
    aws.set_fault("away");
    let weir = scene.run("bridge,worker,mirror");
    weir.wait_for_metric("problem", r#"cause="registry""#, 1);
    assert_eq!((scene.committed(), weir.metric("dead_letters_total", "")), (0, 0));
    aws.set_fault("none");
    assert_eq!(scene.items(2).len(), 2);
    scene.wait_for_commit();
    let [letter] = &scene.dead_letters().until_end()[..] else { panic!("not one dead letter") };
    assert_eq!(
        (letter.header("weir.dead_letter.cause"), letter.value.as_ref()),
        ("unknown_schema", Some(&unknown))
    );
}
