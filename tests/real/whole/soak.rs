//! Random faults under load. `make soak` runs this.

use std::collections::{BTreeMap, BTreeSet};
use std::iter::repeat_n;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use crate::bridge::{activities, changes, jobs, life_cycle};
use crate::support::checker::*;
use crate::support::temporal_services::PARTS;
use crate::support::*;

const BROKERS: usize = 3;
const PARTITIONS: i32 = 6;
/// Each with its scene: the one on the arrival clock, the one on the log's, the one of starts and signals, the one
/// of queues and updates, the one whose route changes, or the one of standalone activities.
const ROLES: [(usize, &str); 18] = [
    (0, "bridge"),
    (0, "bridge"),
    (0, "worker"),
    (0, "worker"),
    (0, "mirror"),
    (0, "mirror"),
    (1, "bridge"),
    (1, "bridge"),
    (1, "worker,mirror"),
    (2, "bridge"),
    (2, "bridge"),
    (3, "bridge,mirror"),
    (3, "bridge,mirror"),
    (5, "bridge"),
    (5, "bridge"),
    (CHANGING, "worker,mirror"),
    (CHANGING, "bridge"),
    (CHANGING, "bridge"),
];
const CHANGING: usize = 4;
/// Under the number of partitions.
const MAX_RUNNING: usize = 4;
/// The scene of queues and updates has a step at every this many orders.
const JOBS_EVERY: usize = 3;
/// The log's time passes this much faster than the real one, so no fault is as long as `inactivity`.
const STEP_MILLIS: i64 = 5 * 60_000;
/// The steps, from an order's first, at which it gets an item: two bursts.
const ORDER_STEPS: [usize; 5] = [0, 1, 2, 6, 7];
/// The steps at which the other route's order has an event. Its creation is resent, the second time after its end.
const LIFE_STEPS: [(usize, &str); 5] =
    [(0, "created"), (0, "paid"), (1, "created"), (2, "shipped"), (7, "created")];
/// The scene of standalone activities has this many orders for each, which its buffer cannot hold.
const PARKED_ORDERS: usize = 4;
/// A backlog of this many groups is more than the first scene's buffer holds.
const WIDE_GROUPS: usize = 250;
/// Beside one order in this many, one is paid that was never created.
const UNKNOWN_EVERY: usize = 20;

#[test]
#[ignore = "takes long"]
fn random_faults_break_no_promise() {
    let seconds = setting("SOAK_SECONDS", 25);
    let rate = setting("SOAK_RATE", 200) as usize;
    let seed = setting("SOAK_SEED", fastrand::u64(..));
    println!("SOAK_SEED={seed}");
    let ([scene, timed, living, queued, changing, standalone], proxy) = scenes();
    let scenes = [&scene, &timed, &living, &queued, &changing, &standalone];
    let mut version = 0;
    let _python = (living.python_worker(), jobs::worker(&queued));
    let activity_worker = standalone.python_worker();
    let mut processes = ROLES.map(|(index, role)| scenes[index].run(role).ready());
    let mut random = fastrand::Rng::with_seed(seed);
    let mut faults = BTreeMap::<_, u32>::new();
    let send = |group: &str, count, bytes| {
        scene.produce(scene.padded_events_of(repeat_n(group.to_owned(), count), bytes))
    };
    send("stuck", 300, 50_000);
    wait_until("a group is set aside", || {
        processes[..2].iter().any(|it| it.metric("set_aside_groups", "") > 0)
    });
    let started = Instant::now();
    let orders = with_orders(scenes, || {
        scene.under_load(10, rate, || {
            while started.elapsed() < Duration::from_secs(seconds) {
                send("stuck", 10, 1000);
                if faults.is_empty() || random.u8(..4) == 0 {
                    send("hot", 500, 10_000);
                }
                if faults.is_empty() || random.u8(..20) == 0 {
                    let groups = (0..40 * WIDE_GROUPS).map(|index| format!("wide{}", index % WIDE_GROUPS));
                    scene.produce(scene.padded_events_of(groups, 1000));
                }
                let (mut index, mut kind) =
                    (random.usize(..ROLES.len()), random.u8(..if is_on_postgres() { 28 } else { 23 }));
                // One replica restarts with another file, so that two run at once.
                if random.u8(..5) == 0 {
                    (index, kind, version) =
                        (ROLES.len() - random.usize(1..3), random.u8(..10), version + random.usize(1..5));
                    *faults.entry("route changed").or_default() += 1;
                }
                let lasting = random.usize(rate..10 * rate);
                let fault = inject(scenes, &proxy, &mut processes, (index, version), kind, lasting);
                println!("{:>5} s  {fault} {:?}", started.elapsed().as_secs(), ROLES[index]);
                *faults.entry(fault).or_default() += 1;
                // These groups' windows open and close all the time, and the steady ones' roll over.
                for _ in 0..random.usize(2..8) {
                    scene.produce(scene.events_of((0..10).map(|_| format!("brief{}", random.usize(..30)))));
                    scene.let_pass(rate);
                }
            }
        });
    });
    assert!(processes.iter_mut().all(Process::is_running), "a process ended by itself");
    wait_until("all but the stuck group is delivered", || {
        let sum = |name| processes[..2].iter().map(|bridge| bridge.metric(name, "")).sum::<i64>();
        sum("partitions") == i64::from(PARTITIONS) && sum("held_lanes") > 0 && sum("main_lag_records") == 0
    });
    let scene = scene.with(json!({"worker": {"task_queues": ["stuck"]}}));
    let _worker = scene.run("worker");
    let runs = check(&scene);
    let signals: usize = runs.iter().map(|run| run.signals().count()).sum();
    check(&timed);
    check_orders(timed.stream("batches", 2 * orders).iter().map(Seen::json), orders);
    check_activities(&standalone, &activity_worker, PARKED_ORDERS * orders);
    check_each_once(&changing);
    let unknown: Vec<_> = (0..orders).step_by(UNKNOWN_EVERY).map(|order| format!("unknown{order}")).collect();
    life_cycle::check(&living, orders, &unknown);
    let chains = jobs::check(&queued, orders.div_ceil(JOBS_EVERY), MAX_RUNNING);
    jobs::check_outcomes(&queued, &chains);
    assert_eq!(scene.audit(), json!({"delivered": scene.sent_count()}));
    assert_eq!(timed.audit(), json!({"delivered": timed.sent_count(), "skipped": PARTITIONS}));
    let fates = changing.audit();
    assert_eq!(fates, json!({"delivered": changing.sent_count(), "skipped": fates["skipped"]}));
    assert_eq!(
        living.audit(),
        json!({"delivered": 3 * orders, "skipped": 2 * orders, "dead_letter": unknown.len()})
    );
    jobs::wait_until_accounted_for(&queued, orders.div_ceil(JOBS_EVERY), 0);
    println!(
        "{} events in {signals} signals to {} runs, and {orders} orders on the log's clock and as many started and signalled, {} orders to standalone activities, {} queued or replaced workflows with their outcomes and half as many updates, and {} events on a changing route, through {faults:?}: none missing, none twice",
        scene.sent_count(),
        runs.len(),
        PARKED_ORDERS * orders,
        chains.len(),
        changing.sent_count()
    );
}

/// The first has a group whose workflow no worker runs, and a buffer small enough to set groups aside.
fn scenes() -> ([Scene; 6], Proxy) {
    let (kafka, temporal) = (Kafka::cluster(BROKERS, &[]), TemporalServer::start(true, &[]));
    let (scene, proxy) = Scene::on(kafka.clone(), temporal.clone(), PARTITIONS)
        .spread()
        .padded(100)
        .with(json!({"buffer": "4MiB"}))
        .route(json!({"accumulator": {"inactivity": "1s", "max_wait": "10s"}}))
        .proxied();
    let input = json!({"group": "stuck", "settings": {"inactivity_ms": 1000}});
    scene.temporal.start("weir.Accumulator", "stuck", "accumulator-stuck", &[input]);
    let accumulator = json!({"clock": "log", "inactivity": "10m", "max_wait": "1h"});
    let living = life_cycle::route(Scene::on(kafka.clone(), temporal.clone(), PARTITIONS), "3s")
        .with(json!({"temporal": {"address": proxy.address}}));
    let changing = changes::on_log_clock(Scene::on(kafka.clone(), temporal.clone(), PARTITIONS))
        .with(json!({"temporal": {"address": proxy.address}}));
    let queued = jobs::route(Scene::on(kafka.clone(), temporal.clone(), PARTITIONS))
        .route(json!({"max_running": MAX_RUNNING}))
        .with(json!({"temporal": {"address": proxy.address}}));
    let standalone =
        activities::for_each_batch(Scene::on(kafka.clone(), temporal.clone(), PARTITIONS), "record")
            .route(json!({"accumulator": {"activity": {"retry": {"max_attempts": 0}}}}))
            .with(json!({"buffer": "64KiB", "temporal": {"address": proxy.address}}));
    let timed = Scene::on(kafka, temporal, PARTITIONS)
        .with(json!({"temporal": {"address": proxy.address}}))
        .route(json!({"accumulator": accumulator, "signal": {"max_bytes": 450}, "exclude": {"value.group": "tick"}}));
    timed.kafka.set_topic(&timed.name, "retention.ms", "-1");
    ([scene, timed, living, queued, changing, standalone], proxy)
}

fn route_change(version: usize) -> Value {
    match version % 5 {
        0 => json!({}),
        1 => json!({"workflow": {"id": "other-{group}"}}),
        2 => json!({"group_key": "keyed-{value.group}"}),
        3 => json!({"item_key": null, "exclude": {"value.group": ["tick", "nobody"]}}),
        _ => {
            json!({"workflow": {"id": "live-{group}"}, "accumulator": {"clock": "arrival", "inactivity": "2s"}})
        }
    }
}

/// Begins an order in each scene each second while `act` runs, then ends them all. Returns how many there were.
fn with_orders([_, scene, living, queued, changing, standalone]: [&Scene; 6], act: impl FnOnce()) -> usize {
    let is_over = AtomicBool::new(false);
    let began = chrono::Utc::now().timestamp_millis() - 100_000 * STEP_MILLIS;
    let produce = || {
        let mut orders = 0;
        for step in 0_usize.. {
            let timestamp = Some(began + step as i64 * STEP_MILLIS);
            if step > orders + 12 {
                let tick =
                    |partition| Outgoing { partition: Some(partition), timestamp, ..scene.event("tick", 0) };
                scene.produce((0..PARTITIONS).map(tick));
                changes::end_windows(changing, step);
                changes::end_windows(standalone, step);
                break;
            }
            if !is_over.load(Ordering::Relaxed) {
                orders += 1;
                std::thread::sleep(Duration::from_secs(1));
            }
            let due =
                ORDER_STEPS.iter().filter_map(|age| step.checked_sub(*age)).filter(|order| *order < orders);
            let parked =
                due.clone().flat_map(|order| (0..PARKED_ORDERS).map(move |it| format!("order{order}-{it}")));
            changes::produce_at(standalone, step, parked);
            let events = scene.events_of(due.map(|order| format!("order{order}")));
            scene.produce(events.into_iter().map(|event| Outgoing { timestamp, ..event }));
            living.produce(life_events(step, orders));
            if step < orders && step.is_multiple_of(JOBS_EVERY) {
                queued.produce(jobs::step(step / JOBS_EVERY));
            }
            changes::produce_steps(changing, step..step + 1);
        }
        orders
    };
    std::thread::scope(|scope| {
        let producer = scope.spawn(produce);
        let even_on_panic = Raise(&is_over);
        act();
        drop(even_on_panic);
        producer.join().unwrap()
    })
}

fn life_events(step: usize, orders: usize) -> Vec<Outgoing> {
    let due = LIFE_STEPS.iter().filter_map(|(age, kind)| Some((step.checked_sub(*age)?, kind)));
    let mut events: Vec<_> = due
        .filter(|(order, _)| *order < orders)
        .map(|(order, kind)| life_cycle::event(order, kind))
        .collect();
    if step < orders && step.is_multiple_of(UNKNOWN_EVERY) {
        events.push(life_cycle::event(format!("unknown{step}"), "paid"));
    }
    events
}

/// Promise 8.
fn check_orders(batches: impl Iterator<Item = Value>, orders: usize) {
    let mut sizes = BTreeMap::<_, Vec<_>>::new();
    for batch in batches {
        sizes.entry(batch["group"].to_string()).or_default().push(batch["items"].as_array().unwrap().len());
    }
    assert_eq!(sizes.iter().find(|(_, sizes)| **sizes != [3, 2]), None);
    assert_eq!(sizes.len(), orders);
}

/// Temporal may run an activity twice, with one `batch_id`.
fn check_activities(scene: &Scene, worker: &Process, orders: usize) {
    scene.wait_for_commit();
    let (output, mut seen) = (worker.stdout(), BTreeSet::new());
    let batches = Vec::from_iter(output.lines().filter(|line| seen.insert(*line)));
    check_batches(scene, batches.iter().copied());
    check_orders(batches.iter().map(|line| serde_json::from_str(line).unwrap()), orders);
    scene.wait_for_audit(json!({"delivered": scene.sent_count(), "skipped": PARTITIONS}));
}

/// A fault that lasts does so for `lasting` events. Brokers fail one at a time: a crash of all can leave a transaction
/// open only in the output, where promise 6 ends.
fn inject(
    scenes: [&Scene; 6],
    proxy: &Proxy,
    processes: &mut [Process],
    (index, version): (usize, usize),
    kind: u8,
    lasting: usize,
) -> &'static str {
    let scene = scenes[0];
    let server = &scene.temporal.server;
    let start = || match ROLES[index] {
        (CHANGING, roles) => scenes[CHANGING].run_changed(&route_change(version), roles),
        (other, roles) => scenes[other].run(roles),
    };
    let proxy_fault = |mode| {
        proxy.set(mode);
        scene.let_pass(lasting);
        proxy.set(Mode::Pass);
    };
    let broker_fault = |end: fn(&Kafka, usize)| {
        end(&scene.kafka, index % BROKERS);
        scene.let_pass(lasting);
        scene.kafka.start_again(index % BROKERS);
        scene.kafka.wait_until_whole();
    };
    match kind {
        0..7 => {
            processes[index].signal(libc::SIGKILL);
            processes[index] = start();
            "kill -9"
        }
        7..10 => {
            std::mem::replace(&mut processes[index], start()).stop();
            "SIGTERM"
        }
        10..14 => {
            processes[index].signal(libc::SIGSTOP);
            scene.let_pass(lasting);
            processes[index].signal(libc::SIGCONT);
            "SIGSTOP"
        }
        14..17 => {
            proxy_fault(Mode::DropAnswers);
            "answers dropped"
        }
        17 => {
            proxy_fault(Mode::Away);
            "Temporal away"
        }
        18..20 => {
            broker_fault(Kafka::kill);
            "a broker killed"
        }
        20..22 => {
            broker_fault(Kafka::stop);
            "a broker restarted"
        }
        22 => {
            server.restart();
            "Temporal killed"
        }
        23..27 => {
            let part = PARTS[lasting % PARTS.len()];
            server.services().kill(part);
            scene.let_pass(lasting);
            server.services().start_again(part);
            server.wait_until_whole();
            part
        }
        _ => {
            server.wait_until_whole();
            let _lock = server.services().hold_visibility();
            scene.let_pass(3 * lasting);
            "visibility store behind"
        }
    }
}
