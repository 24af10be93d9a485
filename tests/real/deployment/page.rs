//! The status page, in a real browser.

use rdkafka::Offset;
use rdkafka::admin::AdminOptions;

use crate::support::*;

const MARKUP: &str = "<img src=x onerror=\"document.title='owned'\">";

/// Nobody polls its task queue, so the guard holds a group after a few signals.
fn with_no_worker() -> Scene {
    let workflow = json!({"type": "NobodyRunsThis", "task_queue": "deserted"});
    Scene::new(1)
        .route(json!({"workflow": workflow, "guard": {"max_events": 10}, "signal": {"max_bytes": 1}}))
}

#[test]
fn the_headline_gives_the_worst_thing_that_is_true() {
    let activity = json!({"name": "record", "task_queue": "python"});
    let scene = Scene::new(1).route(json!({"accumulator": {"activity": activity}}));
    let weir = scene.run("bridge,worker").ready();
    let browser = Browser::at(&weir);
    let tone = || browser.run("document.getElementById('state').className");
    browser.wait_for_text("#state", "no worker polls the task queue python for activities");
    assert_eq!(tone(), "bad");
    let _worker = scene.python_worker();
    wait_until("all is well", || browser.text("#state") == "ready");
    assert_eq!(tone(), "good");

    scene.file("weir.yaml", "routes: broken");
    weir.reload("refused");
    browser.wait_for_text("#state", "the file was not reloaded");
    assert_eq!(tone(), "bad");
    scene.send(1, 5);
    scene.wait_for_commit();
    weir.stop();

    scene.send(1, 20);
    let deleted = scene.kafka.all(&scene.name, Offset::Offset(15));
    block_on(scene.kafka.admin.delete_records(&deleted, &AdminOptions::new())).unwrap();
    let weir = scene.run("bridge");
    browser.open(&weir);
    scene.file("weir.yaml", "routes: broken");
    weir.reload("refused");
    browser.wait_for_text("main", "the file was not reloaded");
    browser.wait_for_text("#state", "RECORDS LOST: up to 10");
    assert_has(&browser.text("main"), &["WeirRecordsLost"]);
}

#[test]
fn a_freeze_and_lost_contact_are_in_sight_and_the_page_fits_a_phone() {
    let scene = with_no_worker();
    let weir = scene.run("bridge").ready();
    let group = "g".repeat(150);
    scene.produce(
        (0..20).map(|number| scene.event(&group, number)).chain([Outgoing::of("not JSON").keyed(&*group)]),
    );
    let browser = Browser::at(&weir);
    wait_until("the tables have rows", || {
        ["Held groups", "Groups set aside", "Recent dead letters"]
            .iter()
            .all(|it| !browser.first_row(it).is_null())
    });
    for width in [800, 390] {
        let shown = browser.ask(json!({"width": width, "script": "document.documentElement.scrollWidth"}));
        assert!(shown["result"].as_i64() <= Some(width), "{shown}");
    }
    let is_in_sight = |words: &str| {
        let script = format!(
            "scrollTo(0, 1e6), scrollY > 0 && [...document.querySelectorAll('header *')].some((it) =>
                it.checkVisibility() && it.innerText.includes('{words}') && it.getBoundingClientRect().top >= 0)"
        );
        browser.run(&script) == true
    };
    let records_read = || browser.text(".route dd");

    browser.run("getSelection().selectAllChildren(document.querySelector('.route h2'))");
    wait_until("the freeze is in sight", || is_in_sight("stand still"));
    scene.send(1, 1);
    weir.wait_for_metric("records_total", "", 22);
    assert_eq!(browser.run("getSelection().toString()"), format!("Route {}", scene.name));
    assert_eq!(records_read(), "21");
    browser.run("getSelection().removeAllRanges()");
    wait_until("the figures go on", || records_read() == "22" && !is_in_sight("stand still"));

    weir.kill();
    wait_until("lost contact is in sight", || is_in_sight("no answer from weir"));
}

#[test]
fn waiting_does_not_fall_at_a_restart_and_lag_counts_held_records() {
    let scene = with_no_worker().padded(5000).with(json!({"buffer": "256KiB"}));
    scene.send(1, 200);
    let weir = scene.run("bridge");
    let browser = Browser::at(&weir);
    let waiting = || browser.first_row("Held groups")["waiting"].as_str().map(|it| it.replace("up to ", ""));
    let undelivered = wait_for("all that is not delivered waits", || {
        let undelivered = 200 - scene.committed();
        let is_noted = scene.kafka.commit_note(&scene.group(), &scene.name)["ahead"]["offset"] == 200;
        (is_noted && waiting()? == undelivered.to_string()).then_some(undelivered)
    });
    browser.wait_for_text(".route", &format!("Lag in records: {undelivered} now"));
    weir.kill();
    let weir = scene.run("bridge");
    browser.open(&weir);
    wait_until("as much waits as before", || waiting() == Some((200 - scene.committed()).to_string()));
    assert!(200 - scene.committed() > 150);
}

#[test]
fn a_held_group_names_its_task_queue_a_dead_letter_its_time_and_key_and_markup_is_text() {
    let scene = with_no_worker();
    let weir = scene.run("bridge").ready();
    let (began, bad) = (chrono::Utc::now().timestamp(), Outgoing::of(json!({"<b>bold</b>": 1}).to_string()));
    scene.produce((0..20).map(|number| scene.event(MARKUP, number)).chain([bad.keyed(MARKUP)]));
    let browser = Browser::at(&weir);
    let held = wait_for("the held group names its task queue", || {
        Some(browser.first_row("Held groups")).filter(|row| row["detail"].to_string().contains("task queue"))
    });
    assert_eq!([&held["group"], &held["runbook"]], [MARKUP, "WeirLanesHeld"]);
    assert_has(&held["detail"].to_string(), &["no worker polls the task queue deserted"]);
    let letter = wait_for("the dead letter is shown", || {
        Some(browser.first_row("Recent dead letters")).filter(Value::is_object)
    });
    assert_eq!([&letter["key"], &letter["cause"]], [MARKUP, "no_group_key"]);
    let written = chrono::DateTime::parse_from_rfc3339(letter["written"].as_str().unwrap()).unwrap();
    assert!((began..=chrono::Utc::now().timestamp()).contains(&written.timestamp()));
    assert_has(&letter["message"].to_string(), &["<b>bold</b>"]);

    scene.under_load(1, 20, || browser.wait_for_text(".route", "records a second"));
    wait_until("the plot has a line", || {
        browser.run("document.querySelector('polyline').points.length").as_u64() >= Some(4)
    });
    let shown = browser.ask(json!({"script": "[document.title, document.images.length]"}));
    assert_eq!(shown, json!({"result": ["weir", 0], "errors": [], "outside": []}));
    assert!(!weir.get("/metrics").1.contains("onerror"));
}
