//! This build beside the released one: what that one stored, and what programs written against it use.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::process::Command;

use super::chart::{of_kind, render};
use crate::bridge::changes::{end_windows, on_log_clock, produce_at, produce_steps, time_of};
use crate::support::checker::*;
use crate::support::*;

const GROUPS: usize = 8;

fn released(path: &str) -> PathBuf {
    tool("release/source").join(path)
}

/// `outgoing` runs under load and is killed at its worst moment. `incoming` has joined it, and takes over.
fn takes_over(outgoing: fn() -> Command, incoming: fn() -> Command) {
    let temporal = TemporalServer::start(false, &["limit.historyCount.suggestContinueAsNew=40"]);
    let scene = Scene::on(Kafka::shared(), temporal, 4)
        .spread()
        .route(json!({"accumulator": {"lifetime": "entity", "max_wait": "3s", "max_items": 20}}));
    let start = |scene: &Scene, build: fn() -> Command| {
        Process::start(&mut scene.command_of(build(), &["run"])).ready()
    };

    let scene = scene.route(json!({"group_key": "value.wrong"}));
    scene.produce(scene.events_of((0..10).map(|_| "refused".into())));
    let refusing = start(&scene, outgoing);
    scene.wait_for_commit();
    refusing.stop();
    assert_eq!(scene.dead_letters().until_count(10).len(), 10);

    let (scene, proxy) = scene.route(json!({"group_key": "value.group"})).proxied();
    let old = start(&scene, outgoing);
    let direct = json!({"temporal": {"address": scene.temporal.server.address}});
    let scene = scene.with(direct);
    let early = scene.events(GROUPS, 100);
    scene.produce(early.clone());
    let new = scene.under_load(GROUPS, 80, || {
        wait_until("workflows have carried their state over", || scene.temporal.list().len() >= 2 * GROUPS);
        old.wait_for_metric("mirror_events_total", "", 50);
        let new = start(&scene, incoming);
        new.wait_for_metric("items_total", "", 40);
        new.wait_for_metric("mirror_events_total", "", 1);
        new
    });
    scene.under_load(GROUPS, 80, || {
        old.wait_for_metric("items_total", "", old.metric("items_total", "") + 40);
        proxy.set(Mode::DropAnswers);
        old.wait_for_metric("oldest_undelivered_seconds", "", 1);
        old.kill();
        new.wait_for_metric("partitions", "", 4);
        scene.let_pass(160);
    });

    // Only keys that the outgoing build stored can tell that these are duplicates.
    scene.produce(early);
    assert_has(&finish(&mut scene.command_of(incoming(), &["dlq", "replay"])).ok(), &["10 delivered"]);
    check(&scene);
    let duplicates = |group| {
        scene.temporal.query(&format!("accumulator-g{group}"), "status", &[])["duplicates"].as_u64().unwrap()
    };
    assert_eq!((0..GROUPS).map(duplicates).sum::<u64>(), 100);
    assert_eq!(new.metric("mirror_gaps_total", ""), 0);
}

#[test]
fn this_build_takes_over_from_the_release() {
    takes_over(released_weir, weir);
}

#[test]
fn the_release_takes_over_from_this_build() {
    takes_over(weir, released_weir);
}

/// From the latest release to this build and back, twice, with open windows and a group whose workflow has no worker.
fn goes_there_and_back(scene: Scene) {
    let scene = scene
        .with(json!({"buffer": "4MiB"}))
        .route(json!({"guard": {"max_bytes": "6MiB"}, "signal": {"max_bytes": "512KiB"}}));
    let accumulator = &scene.config["routes"][&scene.name]["accumulator"];
    let is_on_log_clock = accumulator["clock"] == "log";
    let input = json!({"version": 2, "group": "stuck", "settings": {"inactivity_ms": 1000, "log_clock": is_on_log_clock}});
    scene.temporal.start("weir.Accumulator", "stuck", "accumulator-stuck", &[input]);
    let backlog = scene.padded_events_of(std::iter::repeat_n("stuck".into(), 100), 100_000);
    scene.produce(backlog.into_iter().map(|event| Outgoing { timestamp: time_of(0), ..event }));
    type Turn = (fn() -> Command, fn(Process));
    let turns: [Turn; 4] = [
        (latest_released_weir, Process::kill),
        (weir, Process::stop),
        (latest_released_weir, Process::stop),
        (weir, Process::kill),
    ];
    for (turn, (build, end)) in turns.into_iter().enumerate() {
        let process = Process::start(&mut scene.command_of(build(), &["run"]));
        produce_at(&scene, 8 * turn, std::iter::repeat_n("stuck".into(), 20));
        produce_steps(&scene, 8 * turn..8 * turn + 8);
        process.wait_for_metric("held_lanes", "history", 1);
        wait_until("the note has passed the stuck group", || {
            scene.kafka.commit_note(&scene.group(), &scene.name)["ahead"].is_object()
                && (0..5).all(|step| {
                    scene.temporal.describe(&format!("accumulator-order{}", 8 * turn + step)).is_some()
                })
        });
        end(process);
    }
    let scene = scene.with(json!({"worker": {"task_queues": ["stuck", "weir"]}}));
    let _last = Process::start(&mut scene.command_of(latest_released_weir(), &["run"]));
    end_windows(&scene, 32);
    check(&scene);
    if is_on_log_clock {
        let sizes = |records: &[Seen]| -> Vec<usize> {
            let batches =
                records.iter().filter(|it| it.header("weir.stream_topic") == "batches").map(Seen::json);
            batches
                .filter(|it| it["group"] != "stuck")
                .map(|it| it["items"].as_array().unwrap().len())
                .collect()
        };
        let mut output = scene.output();
        let records =
            output.until("every step is out", |records| sizes(records).iter().sum::<usize>() == 320);
        assert_eq!(sizes(records).len(), 35, "a window was cut");
    }
}

#[test]
fn the_latest_release_and_this_build_take_turns_on_the_logs_clock() {
    goes_there_and_back(on_log_clock(Scene::new(1)));
}

#[test]
fn the_latest_release_and_this_build_take_turns_on_the_arrival_clock() {
    goes_there_and_back(
        on_log_clock(Scene::new(1)).route(json!({"accumulator": {"clock": "arrival", "inactivity": "8s"}})),
    );
}

#[track_caller]
fn assert_kept(old: BTreeSet<String>, new: BTreeSet<String>, least: usize) {
    assert!(old.len() >= least, "only {old:?} was found in the release");
    assert_eq!(old.difference(&new).collect::<Vec<_>>(), [""; 0], "these are gone");
}

/// Each command, and each of its flags, under the words that lead to it.
fn flags(build: fn() -> Command, command: &[&str], found: &mut BTreeSet<String>) {
    let help = finish(build().args(command).arg("--help")).ok();
    let options = help.lines().map(str::trim).filter(|line| line.starts_with('-'));
    let words = options.flat_map(|line| line.split([' ', ',']).take(3)).filter(|word| word.starts_with('-'));
    found.extend(words.map(|flag| format!("{command:?} {flag}")));
    let listed = help.lines().skip_while(|line| *line != "Commands:").skip(1);
    for name in listed.map_while(|line| line.split_whitespace().next()).filter(|name| *name != "help") {
        flags(build, &[command, &[name]].concat(), found);
    }
}

#[test]
fn released_commands_and_flags_are_still_there() {
    let [old, new] = [released_weir, weir].map(|build| {
        let mut found = BTreeSet::new();
        flags(build, &[], &mut found);
        found
    });
    assert_kept(old, new, 50);
}

/// The path of each key, and of each word that an enum takes.
fn keys(schema: &Value, path: &str, found: &mut BTreeSet<String>) {
    match schema {
        Value::Object(fields) => {
            for (name, value) in fields {
                found.extend(path.ends_with("/properties").then(|| format!("{path}/{name}")));
                keys(value, &format!("{path}/{name}"), found);
            }
        }
        Value::Array(values) => values.iter().for_each(|value| keys(value, path, found)),
        word if path.ends_with("/enum") || path.ends_with("/const") => {
            found.insert(format!("{path}={word}"));
        }
        _ => {}
    }
}

fn files_in(folder: &Path) -> Vec<PathBuf> {
    std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).collect()
}

#[test]
fn released_keys_of_the_configuration_the_chart_and_the_formats_are_still_there() {
    let [old, new] = [released(""), repository("")].map(|root| {
        let mut found = BTreeSet::new();
        for file in
            files_in(&root.join("schemas")).into_iter().chain([root.join("helm/weir/values.schema.json")])
        {
            let schema = serde_json::from_slice(&std::fs::read(&file).unwrap()).unwrap();
            keys(&schema, file.file_name().unwrap().to_str().unwrap(), &mut found);
        }
        found
    });
    assert_kept(old, new, 300);
}

#[test]
fn released_configurations_and_helm_values_still_load() {
    let folder = tempfile::tempdir().unwrap();
    let mut files: Vec<PathBuf> =
        ["examples/orders.yaml", "examples/python/weir.yaml", "docker/weir.yaml"].map(released).into();

    let sidecar = folder.path().join("billing");
    finish(Command::new("cp").arg("-r").arg(released("examples/sidecar")).arg(&sidecar)).ok();
    std::fs::create_dir_all(sidecar.join("charts")).unwrap();
    finish(Command::new("cp").arg("-r").arg(repository("helm/weir")).arg(sidecar.join("charts"))).ok();
    let defaults = released("helm/weir/values.yaml");
    let releases = files_in(&released("helm/weir/ci")).into_iter().map(|values| {
        render(&repository("helm/weir"), &["-f", defaults.to_str().unwrap(), "-f", values.to_str().unwrap()])
    });
    let secret = folder.path().join("secret");
    std::fs::write(&secret, "made-up").unwrap();
    for (index, manifests) in releases.chain([render(&sidecar, &[])]).enumerate() {
        let maps = of_kind(&manifests, "ConfigMap");
        let config = maps.iter().find_map(|map| map["data"]["weir.yaml"].as_str()).unwrap();
        let mut parts = config.split("${file:");
        let mut config = parts.next().unwrap().to_owned();
        for part in parts {
            config += &format!("${{file:{}{}", secret.display(), &part[part.find('}').unwrap()..]);
        }
        files.push(folder.path().join(format!("{index}.yaml")));
        std::fs::write(files.last().unwrap(), config).unwrap();
    }

    assert_eq!(files.len(), 7);
    for file in files {
        assert_has(&finish(weir().args(["check", "--offline", "-c"]).arg(file)).ok(), &["is valid"]);
    }
}

#[test]
fn released_routes_and_metrics_are_still_there() {
    let [old, new] = [released(""), repository("")].map(|root| {
        let page = std::fs::read_to_string(root.join("docs/metrics.md")).unwrap();
        let rows = page.lines().filter(|line| line.starts_with("| `weir_"));
        rows.map(|row| row.split('|').take(4).collect()).collect()
    });
    assert_kept(old, new, 25);

    let [old, new] = [released_weir, weir].map(|build| {
        let scene = Scene::new(1);
        let process = Process::start(&mut scene.command_of(build(), &["run"])).ready();
        scene.send(2, 10);
        check(&scene);
        for path in ["/", "/page.js", "/page.css", "/status.json", "/healthz", "/readyz"] {
            assert_eq!(process.get(path).0, 200, "{path}");
        }
        let status: Value = serde_json::from_str(&process.get("/status.json").1).unwrap();
        let parts = [&status, &status["routes"][&scene.name], &status["mirrors"][&scene.name]];
        let fields = parts.iter().enumerate().flat_map(|(index, part)| {
            part.as_object().unwrap().keys().map(move |name| format!("status {index} {name}"))
        });
        let (_, metrics) = process.get("/metrics");
        metrics.lines().filter(|line| line.starts_with("# TYPE")).map(String::from).chain(fields).collect()
    });
    assert_kept(old, new, 35);
}
