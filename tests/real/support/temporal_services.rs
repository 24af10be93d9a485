//! Temporal as users run it: four services, each a process, over PostgreSQL.

use std::process::Command;

use tempfile::TempDir;

use super::{Postgres, Process, Value, finish, free_port, json, tool};

const SERVICES: [&str; 4] = ["frontend", "history", "matching", "worker"];
/// What a test can kill.
pub const PARTS: [&str; 5] = ["frontend", "history", "matching", "worker", "database"];
const DATABASES: [&str; 2] = ["temporal", "visibility"];
/// A test uses what it has just made.
const UNCACHED: [&str; 1] = ["system.forceSearchAttributesCacheRefreshOnRead=true"];

pub struct Services {
    pub metrics_ports: Vec<u16>,
    running: [Option<Process>; SERVICES.len()],
    database: Postgres,
    folder: TempDir,
}

fn create_database(server: &Postgres, name: &str) {
    let schema = format!("update-schema --schema-name postgresql/v12/{name}");
    for step in ["create-database", "setup-schema -v 0.0", &schema] {
        let connection =
            format!("--plugin postgres12 --ep 127.0.0.1 -p {} -u temporal --db {name}", server.port);
        finish(Command::new(tool("services/sql")).args(connection.split(' ').chain(step.split(' ')))).ok();
    }
}

fn configuration(frontend_port: u16, database_port: u16, dynamic_file: &str) -> Value {
    let store = |name| {
        let address = format!("127.0.0.1:{database_port}");
        let sql = json!({"pluginName": "postgres12", "databaseName": name, "connectAddr": address, "connectProtocol": "tcp", "user": "temporal", "maxConns": 8, "maxIdleConns": 8});
        (name, json!({"sql": sql}))
    };
    let service = |name| {
        let port = if name == "frontend" { frontend_port } else { free_port() };
        (name, json!({"rpc": {"grpcPort": port, "membershipPort": free_port(), "bindOnLocalHost": true}}))
    };
    let cluster = json!({"enabled": true, "initialFailoverVersion": 1, "rpcName": "frontend", "rpcAddress": format!("127.0.0.1:{frontend_port}")});
    json!({
        "log": {"level": "error"},
        "persistence": {"defaultStore": "temporal", "visibilityStore": "visibility", "numHistoryShards": 4, "datastores": Value::from_iter(DATABASES.map(store))},
        "global": {"membership": {"maxJoinDuration": "120s", "broadcastAddress": "127.0.0.1"}},
        "services": Value::from_iter(SERVICES.map(service)),
        "clusterMetadata": {"failoverVersionIncrement": 10, "masterClusterName": "active", "currentClusterName": "active", "clusterInformation": {"active": cluster}},
        "dynamicConfigClient": {"filepath": dynamic_file, "pollInterval": "60s"},
    })
}

impl Services {
    /// Each of `limits` is a key of the dynamic configuration, `=` and its JSON.
    pub fn start(frontend_port: u16, limits: &[&str]) -> Self {
        // A process that is killed loses nothing that it has written. A killed client's lock must end with it.
        let database =
            Postgres::start("temporal", &["--fsync=off", "--client_connection_check_interval=100"]);
        DATABASES.iter().for_each(|name| create_database(&database, name));
        let folder = TempDir::new().unwrap();
        let limits = limits.iter().chain(&UNCACHED).map(|limit| limit.split_once('=').unwrap());
        let dynamic: String = limits.map(|(key, value)| format!("{key}: [{{value: {value}}}]\n")).collect();
        let dynamic_file = folder.path().join("dynamic.yaml");
        std::fs::write(&dynamic_file, dynamic).unwrap();
        let mut config = configuration(frontend_port, database.port, dynamic_file.to_str().unwrap());
        let metrics_ports = SERVICES.map(|name| {
            let port = free_port();
            config["global"]["metrics"] = json!({"prometheus": {"timerType": "histogram", "listenAddress": format!("127.0.0.1:{port}")}});
            std::fs::write(folder.path().join(format!("{name}.yaml")), config.to_string()).unwrap();
            port
        });
        let mut services =
            Self { metrics_ports: metrics_ports.into(), running: Default::default(), database, folder };
        services.start_what_is_down();
        services
    }

    pub fn kill(&mut self, part: &str) {
        match SERVICES.iter().position(|name| *name == part) {
            Some(index) => self.running[index] = None,
            None => self.database.kill(),
        }
    }

    pub fn start_again(&mut self, part: &str) {
        if !SERVICES.contains(&part) {
            self.database.start_again();
        }
        self.start_what_is_down();
    }

    /// A service may end by itself, as when it starts with no database. Kubernetes would start it again.
    pub fn start_what_is_down(&mut self) {
        for (name, process) in SERVICES.iter().zip(&mut self.running) {
            if !process.as_mut().is_some_and(Process::is_running) {
                let mut server = Command::new(tool("services/server"));
                server
                    .args(["--allow-no-auth", "--config-file"])
                    .arg(self.folder.path().join(format!("{name}.yaml")));
                *process = Some(Process::start(server.args(["start", "--service", name])));
            }
        }
    }

    /// The store still answers, and takes no change for as long as the session lasts.
    pub fn hold_visibility(&self) -> Process {
        let lock = "LOCK TABLE executions_visibility IN EXCLUSIVE MODE";
        let session =
            self.database.session("visibility", &["BEGIN", lock, "\\warn locked", "SELECT pg_sleep(3600)"]);
        session.wait_for_log("locked");
        session
    }
}
