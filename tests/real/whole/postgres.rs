//! Faults that only Temporal's separate services and its database can have. `make postgres-test` runs these.

use std::time::Instant;

use temporalio_common::protos::temporal::api::enums::v1::WorkflowExecutionStatus::Completed;

use crate::support::checker::*;
use crate::support::temporal_services::PARTS;
use crate::support::*;

fn scene(partitions: i32) -> Scene {
    Scene::on(Kafka::shared(), TemporalServer::on_postgres(&[]), partitions)
}

#[test]
#[ignore = "needs PostgreSQL"]
fn each_service_and_the_database_is_killed_under_load() {
    let scene = scene(3).spread().route(json!({"accumulator": {"max_wait": "3s"}}));
    let (weir, server) = (scene.run_all(), &scene.temporal.server);
    scene.under_load(8, 100, || {
        for part in PARTS {
            weir.wait_for_delivered(scene.sent_count() as i64 + 100);
            server.services().kill(part);
            scene.let_pass(500);
            server.services().start_again(part);
            server.wait_until_whole();
        }
    });
    check(&scene);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_reused_ids_batches_keep_their_order_while_the_visibility_store_is_far_behind() {
    const GROUPS: usize = 6;
    let scene = scene(1);
    let _weir = scene.run_all();
    let (lock, began) = (scene.temporal.server.services().hold_visibility(), Instant::now());
    while began.elapsed().as_secs() < 80 {
        scene.send(GROUPS, GROUPS);
        scene.wait_for_commit();
        (0..GROUPS)
            .for_each(|group| scene.temporal.wait_for_status(&format!("accumulator-g{group}"), Completed));
    }
    lock.kill();
    check(&scene);
}
