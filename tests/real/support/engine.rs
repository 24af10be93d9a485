//! Runs a server in a container where a Docker engine answers, and else as a local process.

use std::io::Write;
use std::process::{Child, Command, Stdio};
use std::sync::LazyLock;

use tempfile::TempDir;
use testcontainers::core::{CmdWaitFor, ExecCommand, IntoContainerPort};
use testcontainers::runners::SyncRunner;
use testcontainers::{Container, GenericImage, ImageExt};

use super::{Process, finish, host, repository, setting};

/// Temporal spends less time collecting garbage.
const GO_MEMORY: (&str, &str) = ("GOGC", "400");
const CONTAINER_FOLDER: &str = "/tmp";

#[derive(Clone, Copy, PartialEq)]
enum Engine {
    OfficialImages,
    LocalImages,
    Processes,
}

pub struct Image {
    official: (&'static str, &'static str),
    local: &'static str,
}

pub const KAFKA: Image = Image { official: ("apache/kafka", "4.4.0"), local: "weir-test/kafka" };
pub const TEMPORAL: Image = Image { official: ("temporalio/temporal", "1.9.1"), local: "weir-test/temporal" };

static ENGINE: LazyLock<Engine> = LazyLock::new(|| {
    let docker = |arguments: &[&str]| {
        Command::new("docker").args(arguments).output().is_ok_and(|output| output.status.success())
    };
    let can_have = |Image { official: (name, tag), .. }: &Image| {
        let image = format!("{name}:{tag}");
        docker(&["image", "inspect", &image]) || docker(&["pull", &image])
    };
    let (engine, words) = if uses_oldest_servers() {
        (Engine::Processes, "as local processes, in the oldest versions that weir supports")
    } else if !docker(&["info"]) {
        (Engine::Processes, "as local processes, since no Docker engine answers")
    } else if [KAFKA, TEMPORAL].iter().all(can_have) {
        (Engine::OfficialImages, "through testcontainers, from the official images")
    } else {
        finish(Command::new(repository("scripts/test-images")).args(["kafka", "temporal"])).ok();
        (
            Engine::LocalImages,
            "through testcontainers, from images built out of docker/, since none can be pulled",
        )
    };
    // Not `eprintln!`, which the test runner would hide.
    std::io::stderr().write_all(format!("Apache Kafka and Temporal run {words}\n").as_bytes()).unwrap();
    engine
});

pub fn uses_oldest_servers() -> bool {
    setting("OLDEST_SERVERS", 0) == 1
}

/// Where a server keeps its files, and the address that it binds, as it sees them itself.
pub struct Place {
    pub folder: String,
    pub host: &'static str,
    pub is_container: bool,
    local: TempDir,
}

impl Place {
    pub fn new() -> Self {
        if *ENGINE == Engine::Processes {
            return Self::local();
        }
        Self { folder: CONTAINER_FOLDER.into(), host: "0.0.0.0", is_container: true, ..Self::local() }
    }

    /// For servers that must reach each other at the addresses that they give to clients.
    pub fn local() -> Self {
        let local = TempDir::new().unwrap();
        // Another host is given only inside a network namespace.
        let host = if host() == "127.0.0.1" { "127.0.0.1" } else { "0.0.0.0" };
        Self { folder: local.path().display().to_string(), host, is_container: false, local }
    }
}

/// Ends a server when the tests exit, unless it is dropped before.
pub struct Watcher(Child);

impl Drop for Watcher {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

pub enum Server {
    Container(Box<Container<GenericImage>>),
    Local { running: Option<Process>, command: Box<Command>, folder: TempDir },
}

impl Server {
    /// In a container `program` is the entry point, or none for the image's own. Ports are the same inside and out.
    pub fn start(
        image: &Image,
        place: Place,
        program: Option<&str>,
        arguments: &[String],
        files: Vec<(&str, Vec<u8>)>,
        ports: &[u16],
    ) -> Self {
        let (name, tag) = match if place.is_container { *ENGINE } else { Engine::Processes } {
            Engine::OfficialImages => image.official,
            Engine::LocalImages => (image.local, "latest"),
            Engine::Processes => {
                for (name, bytes) in files {
                    std::fs::write(place.local.path().join(name), bytes).unwrap();
                }
                let mut command = Box::new(Command::new(program.unwrap()));
                command.env(GO_MEMORY.0, GO_MEMORY.1);
                return Self::Local {
                    running: Some(Process::start(command.args(arguments))),
                    command,
                    folder: place.local,
                };
            }
        };
        let image = program.into_iter().fold(GenericImage::new(name, tag), GenericImage::with_entrypoint);
        let request = ports
            .iter()
            .fold(image.with_cmd(arguments), |request, port| request.with_mapped_port(*port, port.tcp()));
        let request = files.into_iter().fold(request, |request, (name, bytes)| {
            request.with_copy_to(format!("{}/{name}", place.folder), bytes)
        });
        Self::Container(request.with_env_var(GO_MEMORY.0, GO_MEMORY.1).start().unwrap().into())
    }

    /// For a server that a static holds. Statics are never dropped, so a shell waits for its input to close.
    pub fn end_with_tests(&self) -> Watcher {
        let (clean_up, arguments) = match self {
            Self::Container(container) => (r#"docker rm --force "$0""#, vec![container.id().to_owned()]),
            Self::Local { running, folder, .. } => (
                r#"kill -9 "$0"; rm -rf "$1""#,
                vec![running.as_ref().unwrap().id().to_string(), folder.path().display().to_string()],
            ),
        };
        let mut watcher = Command::new("sh");
        watcher.arg("-c").arg(format!("trap '' INT; read _; {clean_up}")).args(arguments);
        watcher.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null());
        Watcher(watcher.spawn().unwrap())
    }

    /// Keeps it until the tests exit.
    pub fn share(self) {
        std::mem::forget((self.end_with_tests(), self));
    }

    /// Runs a shell script in the server's folder.
    pub fn run_script(&self, script: &str) {
        match self {
            Self::Container(container) => {
                let command =
                    ExecCommand::new(["/bin/sh", "-ec", &format!("cd {CONTAINER_FOLDER}; {script}")]);
                container.exec(command.with_cmd_ready_condition(CmdWaitFor::exit_code(0))).unwrap();
            }
            Self::Local { folder, .. } => {
                finish(Command::new("sh").args(["-ec", script]).current_dir(folder)).ok();
            }
        }
    }

    /// With no time to shut down.
    pub fn kill(&mut self) {
        match self {
            Self::Container(container) => container.stop_with_timeout(Some(0)).unwrap(),
            Self::Local { running, .. } => *running = None,
        }
    }

    /// With all the time that it wants.
    pub fn stop(&mut self) {
        match self {
            Self::Container(container) => container.stop_with_timeout(Some(180)).unwrap(),
            Self::Local { running, .. } => {
                let process = running.take().unwrap();
                process.signal(libc::SIGTERM);
                process.wait();
            }
        }
    }

    pub fn start_again(&mut self) {
        match self {
            Self::Container(container) => container.start().unwrap(),
            Self::Local { running, command, .. } => *running = Some(Process::start(command)),
        }
    }
}
