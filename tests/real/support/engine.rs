//! Runs a server in a container where a Docker engine answers, and else as a local process.

use std::io::Write;
use std::process::Command;
use std::sync::{LazyLock, Mutex};

use tempfile::TempDir;
use testcontainers::core::IntoContainerPort;
use testcontainers::runners::SyncRunner;
use testcontainers::{Container, GenericImage, ImageExt};

use super::{Process, finish, repository};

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
    let docker = |arguments: &[&str]| Command::new("docker").args(arguments).output().is_ok_and(|output| output.status.success());
    let can_have = |Image { official: (name, tag), .. }: &Image| {
        let image = format!("{name}:{tag}");
        docker(&["image", "inspect", &image]) || docker(&["pull", &image])
    };
    let (engine, words) = if !docker(&["info"]) {
        (Engine::Processes, "as local processes, since no Docker engine answers")
    } else if [KAFKA, TEMPORAL].iter().all(can_have) {
        (Engine::OfficialImages, "through testcontainers, from the official images")
    } else {
        finish(Command::new(repository("scripts/test-images")).args(["kafka", "temporal"])).ok();
        (Engine::LocalImages, "through testcontainers, from images built out of docker/, since none can be pulled")
    };
    // Not `eprintln!`, which the test runner would hide.
    writeln!(std::io::stderr(), "Apache Kafka and Temporal run {words}").unwrap();
    // SAFETY: the function takes nothing and does not unwind.
    unsafe { libc::atexit(stop_shared) };
    engine
});

/// Statics are never dropped, so the servers that tests share are kept here and stopped at exit.
static SHARED: Mutex<Vec<Server>> = Mutex::new(Vec::new());

extern "C" fn stop_shared() {
    // This thread's locals are gone by now.
    let _ = std::thread::spawn(|| SHARED.lock().map(|mut servers| servers.clear()).is_ok()).join();
}

pub fn uses_docker() -> bool {
    *ENGINE != Engine::Processes
}

/// Where a server keeps its files, and the address that it binds, as it sees them itself.
pub struct Place {
    pub folder: String,
    pub host: &'static str,
    local: TempDir,
}

impl Place {
    pub fn new() -> Self {
        let local = TempDir::new().unwrap();
        let (folder, host) = if uses_docker() { ("/tmp".into(), "0.0.0.0") } else { (local.path().display().to_string(), "127.0.0.1") };
        Self { folder, host, local }
    }
}

pub enum Server {
    Container(Box<Container<GenericImage>>),
    Local { running: Option<Process>, command: Box<Command>, _folder: TempDir },
}

impl Server {
    /// In a container `program` is the entry point, or none for the image's own. Ports are the same inside and out.
    pub fn start(image: &Image, place: Place, program: Option<&str>, arguments: &[String], files: Vec<(&str, Vec<u8>)>, ports: &[u16]) -> Self {
        let (name, tag) = match *ENGINE {
            Engine::OfficialImages => image.official,
            Engine::LocalImages => (image.local, "latest"),
            Engine::Processes => {
                for (name, bytes) in files {
                    std::fs::write(place.local.path().join(name), bytes).unwrap();
                }
                let mut command = Box::new(Command::new(program.unwrap()));
                return Self::Local { running: Some(Process::start(command.args(arguments))), command, _folder: place.local };
            }
        };
        let image = program.into_iter().fold(GenericImage::new(name, tag), GenericImage::with_entrypoint);
        let request = ports.iter().fold(image.with_cmd(arguments), |request, port| request.with_mapped_port(*port, port.tcp()));
        let request = files.into_iter().fold(request, |request, (name, bytes)| request.with_copy_to(format!("{}/{name}", place.folder), bytes));
        Self::Container(request.start().unwrap().into())
    }

    pub fn share(self) {
        SHARED.lock().unwrap().push(self);
    }

    /// With no time to shut down.
    pub fn kill(&mut self) {
        match self {
            Self::Container(container) => container.stop_with_timeout(Some(0)).unwrap(),
            Self::Local { running, .. } => *running = None,
        }
    }

    pub fn start_again(&mut self) {
        match self {
            Self::Container(container) => container.start().unwrap(),
            Self::Local { running, command, .. } => *running = Some(Process::start(command)),
        }
    }
}
