//! Change events that Debezium writes from PostgreSQL, through the lines of docs/formats.md.

use std::process::Command;

use crate::support::*;

/// Kafka Connect, writing the table `orders` to the scene's topic.
fn connect(scene: &Scene, database: &Postgres, with_schemas: bool) -> Process {
    let json = "org.apache.kafka.connect.json.JsonConverter";
    let worker = format!(
        "bootstrap.servers={}
        listeners=http://127.0.0.1:{}
        offset.storage.file.filename={}/offsets
        plugin.discovery=service_load
        key.converter={json}
        value.converter={json}
        key.converter.schemas.enable={with_schemas}
        value.converter.schemas.enable={with_schemas}",
        scene.kafka.brokers,
        free_port(),
        scene.folder.path().display()
    );
    let connector = format!(
        "name=shop
        connector.class=io.debezium.connector.postgresql.PostgresConnector
        plugin.name=pgoutput
        database.hostname=127.0.0.1
        database.port={}
        database.user=shop
        database.password=made-up
        database.dbname=postgres
        topic.prefix=shop
        transforms=rename
        transforms.rename.type=org.apache.kafka.connect.transforms.RegexRouter
        transforms.rename.regex=shop.public.orders
        transforms.rename.replacement={}",
        database.port, scene.name
    );
    Process::start(
        Command::new("java")
            .args(["-Xmx1g", "-XX:TieredStopAtLevel=1", "-cp"])
            .arg(tool("debezium").join("*"))
            .arg("org.apache.kafka.connect.cli.ConnectStandalone")
            .args([scene.file("worker.properties", worker), scene.file("connector.properties", connector)]),
    )
}

#[test]
#[ignore = "make debezium-test runs it"]
fn a_snapshot_an_insert_an_update_a_delete_and_its_tombstone_pass_the_documented_lines() {
    for (with_schemas, root) in [(false, "value"), (true, "value.payload")] {
        let docs = std::fs::read_to_string(repository("docs/formats.md")).unwrap();
        assert_has(
            &docs,
            &["group_key: [value.after.id, value.before.id], filter: {value.op: [c, r, u, d]}"],
        );
        let scene = Scene::new(1).route(json!({
            "group_key": [format!("{root}.after.id"), format!("{root}.before.id")],
            "filter": {format!("{root}.op"): ["c", "r", "u", "d"]},
            "item_key": null,
            "item_value": root,
        }));
        let database = Postgres::start("shop", &["--wal_level=logical"]);
        database.run(
            "create table orders (id int primary key, state text); insert into orders values (0, 'old')",
        );
        let (_connect, weir) = (connect(&scene, &database, with_schemas), scene.run_all());
        scene.items(1);
        database.run("insert into orders values (7, 'größe'); update orders set state = 'paid' where id = 7; delete from orders where id = 7");
        let change = |(group, item): (String, Value)| {
            json!([group, item["value"]["op"], item["value"]["after"]["state"]])
        };
        assert_eq!(
            scene.items(4).into_iter().map(change).collect::<Value>(),
            json!([["0", "r", "old"], ["7", "c", "größe"], ["7", "u", "paid"], ["7", "d", null]])
        );
        weir.wait_for_metric("records_skipped_total", "tombstone", 1);
        assert_eq!(weir.metric("dead_letters_total", ""), 0);
    }
}
