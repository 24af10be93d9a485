//! A route with every delivery under `max_running`, and the judge of its histories. The soak runs it too.

use std::collections::{BTreeMap, BTreeSet};

use temporalio_common::protos::temporal::api::history::v1::history_event::Attributes;

use crate::support::*;

const JOB_IDS: usize = 5;
const OTHER_IDS: usize = 3;

/// A workflow's runs, from its first start to its last end.
pub struct Chain {
    pub workflow_id: String,
    pub runs: Vec<Run>,
}

impl Chain {
    /// The `id` of the record that started it.
    pub fn record(&self) -> u64 {
        serde_json::from_slice::<Value>(&self.runs[0].input()[0].data).unwrap()["id"].as_u64().unwrap()
    }

    /// In nanoseconds, by its history's first and last events.
    fn span(&self) -> (i64, i64) {
        let last = self.runs.last().unwrap();
        let nanos = |run: &Run, index: usize| {
            run.events[index].event_time.map(|it| it.seconds * 1_000_000_000 + i64::from(it.nanos)).unwrap()
        };
        let end = if last.info.close_time.is_some() { nanos(last, last.events.len() - 1) } else { i64::MAX };
        (nanos(&self.runs[0], 0), end)
    }

    pub fn events(&self) -> impl Iterator<Item = &Attributes> {
        self.runs.iter().flat_map(|run| &run.events).filter_map(|event| event.attributes.as_ref())
    }

    /// How many of weir's cancellations and terminations it has had.
    pub fn endings(&self) -> usize {
        let is_weirs = |event: &&Attributes| match event {
            Attributes::WorkflowExecutionCancelRequestedEventAttributes(it) => it.cause.starts_with("weir: "),
            Attributes::WorkflowExecutionTerminatedEventAttributes(it) => it.reason.starts_with("weir: "),
            _ => false,
        };
        self.events().filter(is_weirs).count()
    }

    /// The `id` of each update that it has accepted, and of each signal.
    pub fn entries(&self) -> Vec<u64> {
        let payloads = self.events().filter_map(|event| match event {
            Attributes::WorkflowExecutionUpdateAcceptedEventAttributes(it) => {
                it.accepted_request.as_ref()?.input.as_ref()?.args.as_ref()
            }
            Attributes::WorkflowExecutionSignaledEventAttributes(it) => it.input.as_ref(),
            _ => None,
        });
        payloads
            .filter_map(|it| serde_json::from_slice::<Value>(&it.payloads.first()?.data).ok()?["id"].as_u64())
            .collect()
    }
}

/// Oldest first.
pub fn chains(scene: &Scene) -> Vec<Chain> {
    let mut chains: Vec<Chain> = Vec::new();
    for run in scene.temporal.runs() {
        let first = &run.started().first_execution_run_id;
        match chains.iter().position(|chain| chain.runs[0].started().first_execution_run_id == *first) {
            Some(index) => chains[index].runs.push(run),
            None => chains.push(Chain { workflow_id: run.workflow_id.clone(), runs: vec![run] }),
        }
    }
    chains
}

/// Waits until the visibility store lists that many, and `is_whole` holds of them.
#[track_caller]
pub fn chains_where(scene: &Scene, count: usize, is_whole: impl Fn(&[Chain]) -> bool) -> Vec<Chain> {
    wait_until(&format!("{count} runs are listed"), || scene.temporal.list().len() >= count);
    wait_for("the chains are whole", || Some(chains(scene)).filter(|all| all.len() >= count && is_whole(all)))
}

/// A workflow that replaces another is written a moment before that one's end, so one ID counts once.
pub fn most_at_once<'a>(chains: impl Iterator<Item = &'a Chain> + Clone) -> usize {
    let open_at = |time| {
        let open = chains.clone().filter(|chain| (chain.span().0..chain.span().1).contains(&time));
        open.map(|chain| &chain.workflow_id).collect::<BTreeSet<_>>().len()
    };
    chains.clone().map(|chain| open_at(chain.span().0)).max().unwrap_or(0)
}

/// Promise 10 for one ID: its records in order, each after the end of the one before.
#[track_caller]
pub fn check_queue(chains: &[Chain], workflow_id: &str, records: impl IntoIterator<Item = u64>) {
    let own: Vec<_> = chains.iter().filter(|chain| chain.workflow_id == workflow_id).collect();
    assert_eq!(Vec::from_iter(own.iter().map(|it| it.record())), Vec::from_iter(records), "{workflow_id}");
    assert!(own.windows(2).all(|pair| pair[0].span().1 <= pair[1].span().0), "runs of {workflow_id} overlap");
}

pub fn worker(scene: &Scene) -> Process {
    let worker =
        Process::start(scene.temporal.aim(python("tests/python/jobs.py").envs(scene.environment.clone())));
    worker.wait_for_log("polling");
    worker
}

/// Each record's `kind` chooses its case.
pub fn route(scene: Scene) -> Scene {
    let case = |kind: &str, delivery: &str, mut case: Value| {
        (case["when"], case["delivery"]) = (json!({"value.kind": kind}), json!(delivery));
        case
    };
    let (update, replies) = (json!({"name": "book"}), format!("{}.replies", scene.name));
    scene.mirror(json!({"copy": "outcomes", "query": "WorkflowType = 'Job'"})).route(json!({
        "headers": ["request"],
        "reply_topic": replies,
        "workflow": {"type": "Job", "task_queue": "jobs", "id": "{group}"},
        "signal": {"format": "item"},
        "missing_workflow": {"wait": "1h"},
        "cases": [
            case("queue", "start", json!({"workflow": {"when_open": "queue"}})),
            case("replace", "start", json!({"workflow": {"when_open": "replace"}})),
            case("finish", "signal", json!({"signal": {"name": "finish"}})),
            case("cancel", "cancel", json!({})),
            case("terminate", "terminate", json!({})),
            case("open", "update_with_start", json!({"update": update, "workflow": {"type": "Account", "args": [3]}})),
            case("book", "update", json!({"update": update})),
            case("note", "signal", json!({"signal": {"name": "note"}})),
        ],
    }))
}

/// `end` is how its workflow or its handler ends.
pub fn record(group: &str, id: u64, kind: &str, end: &str) -> Outgoing {
    timed(group, id, kind, end, 0)
}

pub fn timed(group: &str, id: u64, kind: &str, end: &str, millis: u64) -> Outgoing {
    let value = json!({"group": group, "id": id, "kind": kind, "end": end, "millis": millis});
    Outgoing {
        headers: vec![("request", id.to_string().into())],
        ..Outgoing::of(value.to_string()).keyed(group)
    }
}

pub fn replies(scene: &Scene) -> Tap {
    let topic = format!("{}.replies", scene.name);
    wait_until("the reply topic exists", || !scene.kafka.is_unknown(&topic));
    scene.kafka.tap(&topic)
}

/// As after a crash before any commit. The route must be stopped, and have one partition.
pub fn read_again(scene: &Scene) {
    let mut note = scene.kafka.commit_note(&scene.group(), &scene.name);
    (note["offset"], note["since"]) = (json!(0), json!(0));
    note.as_object_mut().unwrap().remove("ahead");
    scene.kafka.commit(&scene.group(), &scene.name, 0, &note.to_string());
}

/// The records of one step, which have the ten `id`s from ten times its number. It resends some of the step before.
pub fn step(number: usize) -> Vec<Outgoing> {
    let entries = |number: usize| {
        let (id, account) = (10 * number as u64, format!("account{}", number % OTHER_IDS));
        [
            timed(&account, id + 5, "open", "", 0),
            timed(&account, id + 6, "book", "", 20),
            record(&account, id + 7, "note", ""),
        ]
    };
    let (id, draft) = (10 * number as u64, format!("draft{}", number % OTHER_IDS));
    let job =
        |id: u64, end| timed(&format!("job{}", (number + id as usize % 10) % JOB_IDS), id, "queue", end, 200);
    let own = [
        job(id, ["complete", "fail"][number % 2]),
        job(id + 1, "continue"),
        record(&draft, id + 2, "replace", "wait"),
        record(&draft, id + 3, "replace", "wait"),
        record(&draft, id + 4, ["cancel", "terminate"][number % 2], ""),
    ];
    own.into_iter()
        .chain(entries(number))
        .chain(number.checked_sub(1).into_iter().flat_map(entries))
        .collect()
}

/// Judges that many steps. Returns the chains of the starts.
pub fn check(scene: &Scene, steps: usize, max_running: usize) -> Vec<Chain> {
    scene.wait_for_commit();
    let ids = |places: &'static [u64], count: usize, index: usize, shift: usize| {
        let all = (0..steps).flat_map(move |step| places.iter().map(move |place| (step, *place)));
        let own = all.filter(move |(step, place)| (step + shift * *place as usize) % count == index);
        own.map(|(step, place)| 10 * step as u64 + place)
    };
    let is_whole = |all: &[Chain]| {
        let entries: usize = all.iter().map(|chain| chain.entries().len()).sum();
        let is_over = |chain: &&Chain| chain.span().1 < i64::MAX;
        entries >= 3 * steps && all.iter().filter(is_over).count() >= 4 * steps
    };
    let all = chains_where(scene, 4 * steps + OTHER_IDS, is_whole);
    let (accounts, started): (Vec<_>, Vec<_>) =
        all.into_iter().partition(|it| it.workflow_id.starts_with("account"));
    for index in 0..JOB_IDS {
        check_queue(&started, &format!("job{index}"), ids(&[0, 1], JOB_IDS, index, 1));
    }
    for index in 0..OTHER_IDS {
        let drafts = started.iter().filter(|chain| chain.workflow_id == format!("draft{index}"));
        let expected = ids(&[2, 3], OTHER_IDS, index, 0).map(|id| (id, usize::from(id % 10 == 3)));
        assert_eq!(Vec::from_iter(drafts.map(|it| (it.record(), it.endings()))), Vec::from_iter(expected));
        let own = accounts.iter().filter(|chain| chain.workflow_id == format!("account{index}"));
        assert_eq!(
            Vec::from_iter(own.flat_map(Chain::entries)),
            Vec::from_iter(ids(&[5, 6, 7], OTHER_IDS, index, 0))
        );
    }
    let most = most_at_once(started.iter());
    assert!(most <= max_running, "promise 10: {most} ran at once");
    // A crash can write one twice.
    let expected: BTreeMap<_, _> = ids(&[5, 6], 1, 0, 0).map(|id| (id.to_string(), json!(id))).collect();
    let result = |reply: &Seen| (reply.header("request").to_owned(), reply.json()["result"].clone());
    assert_eq!(replies(scene).until_end().iter().map(result).collect::<BTreeMap<_, _>>(), expected);
    assert!(scene.dead_letters().until_end().is_empty());
    started
}

/// Each of these chains has one outcome, which names its last run and its record.
pub fn check_outcomes(scene: &Scene, chains: &[Chain]) {
    let last_run = |chain: &Chain| chain.runs.last().unwrap().info.execution.clone().unwrap().run_id;
    let mut expected: Vec<_> =
        chains.iter().map(|chain| (chain.record().to_string(), last_run(chain))).collect();
    let outline =
        |it: &Seen| (it.header("request").to_owned(), it.json()["run_id"].as_str().unwrap().to_owned());
    let mut outcomes: Vec<_> = scene.output().until_count(chains.len()).iter().map(outline).collect();
    expected.sort();
    outcomes.sort();
    assert_eq!(outcomes, expected);
}

/// The cap is under the number of partitions, and each replica comes back with changed rules.
#[test]
fn every_delivery_keeps_its_promises_over_two_replicas_that_are_killed() {
    const STEPS: usize = 12;
    let scene = route(Scene::new(4)).route(json!({"max_running": 3}));
    let (_worker, mut bridges) = (worker(&scene), [scene.run("bridge,mirror"), scene.run("bridge,mirror")]);
    wait_until("each has two partitions", || bridges.iter().all(|it| it.metric("partitions", "") == 2));
    for (victim, steps) in [(0, 0..STEPS / 2), (1, STEPS / 2..STEPS)] {
        let before = scene.temporal.list().len();
        scene.produce(steps.flat_map(step));
        wait_until("some of them have started", || scene.temporal.list().len() >= before + 8);
        bridges[victim].signal(libc::SIGKILL);
        bridges[victim] = scene.run_changed(&json!({"exclude": {"value.group": "nobody"}}), "bridge,mirror");
    }
    let chains = check(&scene, STEPS, 3);
    assert!(most_at_once(chains.iter()) > 1, "the partitions took turns with one slot");
    check_outcomes(&scene, &chains);
}

/// `weir audit` must agree with [`check`]: of each step, eight records are delivered, and the three resends are not.
pub fn wait_until_accounted_for(scene: &Scene, steps: usize, rejected: usize) {
    let mut expected = json!({"delivered": 8 * steps, "skipped": 3 * (steps - 1), "unknown": rejected});
    expected.as_object_mut().unwrap().retain(|_, count| *count != 0);
    scene.wait_for_audit(expected);
}
