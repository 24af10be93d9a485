//! Random faults under load. `make soak` runs this for long, and `make test` for a moment.

use std::time::{Duration, Instant};

use crate::support::checker::*;
use crate::support::*;

const BROKERS: usize = 3;
const ROLES: [&str; 6] = ["bridge", "bridge", "worker", "worker", "mirror", "mirror"];

#[test]
fn random_faults_break_no_promise() {
    let (seconds, rate, seed) = (
        setting("SOAK_SECONDS", 25),
        setting("SOAK_RATE", 200) as usize,
        setting("SOAK_SEED", fastrand::u64(..)),
    );
    println!("SOAK_SEED={seed}");
    let scene =
        Scene::on(Kafka::cluster(BROKERS, &[]), TemporalServer::start(true, &[]), 6).spread().padded(100);
    let (scene, proxy) =
        scene.route(json!({"accumulator": {"inactivity": "1s", "max_wait": "10s"}})).proxied();
    let mut processes = ROLES.map(|role| scene.run(role).ready());
    let (mut random, mut faults, started) =
        (fastrand::Rng::with_seed(seed), std::collections::BTreeMap::<_, u32>::new(), Instant::now());
    scene.under_load(10, rate, || {
        while started.elapsed() < Duration::from_secs(seconds) {
            let (index, lasting) = (random.usize(..ROLES.len()), random.usize(rate..10 * rate));
            let fault = inject(&scene, &proxy, &mut processes, index, random.u8(..23), lasting);
            println!("{:>5} s  {fault} ({})", started.elapsed().as_secs(), ROLES[index]);
            *faults.entry(fault).or_default() += 1;
            // These groups' windows open and close all the time, and the steady ones' roll over.
            for _ in 0..random.usize(2..8) {
                scene.produce(scene.events_of((0..10).map(|_| format!("brief{}", random.usize(..30)))));
                scene.let_pass(rate);
            }
        }
    });
    assert!(processes.iter_mut().all(Process::is_running), "a process ended by itself");
    let runs = check(&scene);
    let signals: usize = runs.iter().map(|run| run.signals().count()).sum();
    println!(
        "{} events in {signals} signals to {} runs, through {faults:?}: none missing, none twice",
        scene.sent_count(),
        runs.len()
    );
}

/// A fault that lasts does so for `lasting` events. Brokers fail one at a time: a crash of all can leave a transaction
/// open only in the output, where promise 6 ends.
fn inject(
    scene: &Scene,
    proxy: &Proxy,
    processes: &mut [Process],
    index: usize,
    kind: u8,
    lasting: usize,
) -> &'static str {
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
            processes[index] = scene.run(ROLES[index]);
            "kill -9"
        }
        7..10 => {
            std::mem::replace(&mut processes[index], scene.run(ROLES[index])).stop();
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
        _ => {
            scene.temporal.server.restart();
            "Temporal killed"
        }
    }
}
