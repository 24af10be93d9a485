//! A PostgreSQL server, as a local process.

use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::process::Command;

use tempfile::TempDir;

use super::{Process, finish, free_port};

const NOBODY: u32 = 65534;

pub struct Postgres {
    pub port: u16,
    user: &'static str,
    command: Command,
    server: Option<Process>,
    _folder: TempDir,
}

fn program(name: &str) -> Command {
    let folder = finish(Command::new("pg_config").arg("--bindir")).ok();
    let mut command = Command::new(format!("{}/{name}", folder.trim()));
    // SAFETY: it only reads the process's user. PostgreSQL refuses to run as root.
    if unsafe { libc::geteuid() } == 0 {
        command.uid(NOBODY).gid(NOBODY).current_dir("/");
    }
    command
}

impl Postgres {
    pub fn start(user: &'static str, settings: &[&str]) -> Self {
        let (folder, port) = (TempDir::new().unwrap(), free_port());
        std::fs::set_permissions(&folder, PermissionsExt::from_mode(0o777)).unwrap();
        let data = folder.path().join("data");
        let options = ["--auth=trust", "--encoding=UTF8", "--no-sync", "--username", user];
        finish(program("initdb").args(options).arg(&data)).ok();
        let mut command = program("postgres");
        command.arg("-D").arg(&data).arg(format!("--port={port}")).args(settings);
        command.args(["--listen_addresses=127.0.0.1", "--unix_socket_directories="]);
        let mut postgres = Self { port, user, command, server: None, _folder: folder };
        postgres.start_again();
        postgres
    }

    /// With no checkpoint, so the next start recovers from the log. SIGKILL would leave its children running.
    pub fn kill(&mut self) {
        if let Some(server) = self.server.take() {
            server.signal(libc::SIGQUIT);
            server.wait();
        }
    }

    pub fn start_again(&mut self) {
        self.server.insert(Process::start(&mut self.command)).wait_for_log("ready to accept connections");
    }

    /// A session that runs these statements in turn.
    pub fn session(&self, database: &str, statements: &[&str]) -> Process {
        let mut psql = program("psql");
        psql.arg(format!("postgresql://{}@127.0.0.1:{}/{database}", self.user, self.port));
        Process::start(psql.args(statements.iter().flat_map(|sql| ["-c", sql])))
    }

    pub fn run(&self, sql: &str) {
        self.session("postgres", &[sql]).wait().ok();
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        self.kill();
    }
}
