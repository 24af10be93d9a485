//! The manual's examples: each configuration is loaded, each command is run, and each link is followed.

use std::path::{Path, PathBuf};
use std::process::Command;

use super::chart::render_weir;
use crate::support::*;

struct Page {
    path: PathBuf,
    text: String,
}

impl Page {
    fn read(path: PathBuf) -> Self {
        Self { text: std::fs::read_to_string(&path).unwrap(), path }
    }

    fn all() -> Vec<Self> {
        let docs = std::fs::read_dir(repository("docs")).unwrap().map(|entry| entry.unwrap().path());
        let mut paths = Vec::from_iter(docs.filter(|path| path.extension().is_some_and(|it| it == "md")));
        paths.sort();
        paths.extend(["README.md", "CONTRIBUTING.md"].map(repository));
        paths.into_iter().map(Self::read).collect()
    }

    /// Each block's language and text.
    fn blocks(&self) -> impl Iterator<Item = (&str, &str)> {
        self.text.split("```").skip(1).step_by(2).map(|block| block.split_once('\n').unwrap())
    }

    fn blocks_in(&self, language: &str) -> impl Iterator<Item = &str> {
        self.blocks().filter(move |block| block.0 == language).map(|block| block.1)
    }

    fn prose(&self) -> String {
        self.text.split("```").step_by(2).collect()
    }

    fn commands(&self) -> impl Iterator<Item = Vec<&str>> {
        let lines = self.blocks_in("sh").flat_map(str::lines);
        lines.map(|line| line.split(" #").next().unwrap().split_whitespace().collect())
    }

    fn anchors(&self) -> Vec<String> {
        let anchor = |heading: &str| {
            let kept = heading.chars().filter(|it| it.is_alphanumeric() || " -_".contains(*it));
            kept.collect::<String>().trim().to_lowercase().replace(' ', "-")
        };
        self.prose().lines().filter(|line| line.starts_with('#')).map(anchor).collect()
    }
}

#[test]
fn each_configuration_loads() {
    let folder = tempfile::tempdir().unwrap();
    let (file, secrets) = (folder.path().join("example.yaml"), folder.path().to_str().unwrap());
    for secret in ["kafka/password", "temporal/api-key"].map(|name| folder.path().join(name)) {
        std::fs::create_dir(secret.parent().unwrap()).unwrap();
        std::fs::write(secret, "made-up").unwrap();
    }
    let mut loaded = 0;
    for page in Page::all() {
        for (language, block) in page.blocks() {
            std::fs::write(&file, block.replace("/etc/weir/secrets", secrets)).unwrap();
            match (language, block.split(':').next().unwrap()) {
                ("sh" | "text", _) => continue,
                ("json", _) => drop(serde_json::from_str::<Value>(block).unwrap()),
                ("yaml", "image") => drop(render_weir(&["-f", file.to_str().unwrap()])),
                ("yaml", "tests") => crate::cli::testing::assert_fits_schema(&file),
                ("yaml", _) => {
                    let mut check = weir();
                    check.current_dir(repository("")).args(["check", "--offline", "-c"]).arg(&file);
                    let finished = finish(&mut check);
                    assert_eq!(finished.code, Some(0), "{block}\n{}{}", finished.stdout, finished.stderr);
                }
                _ => panic!("no test reads the {language} block in {}", page.path.display()),
            }
            loaded += 1;
        }
    }
    assert!(loaded > 15, "{loaded}");
}

/// The quick start comes first, and the other pages' commands act on the weir that it has started.
#[test]
fn each_command_runs() {
    let (kafka, temporal) = (Kafka::own(), TemporalServer::start(false, &[]));
    kafka.create_topic("orders", 1, &[]);
    let record = |item| Outgoing::of(json!({"order_id": "A", "item_id": item}).to_string()).keyed("A");
    kafka.produce("orders", [1, 2, 2].map(record));
    let here = |text: &str| {
        text.replace("127.0.0.1:9092", &kafka.brokers).replace("127.0.0.1:7233", &temporal.address)
    };
    let (first, others): (Vec<_>, Vec<_>) =
        Page::all().into_iter().partition(|page| page.path.ends_with("quick-start.md"));
    let listen = format!("http: {{listen: '127.0.0.1:{}'}}\n", free_port());
    let config = here(first[0].blocks_in("yaml").next().unwrap()) + &listen;
    let (mut running, mut printed) = (None, String::new());
    for page in first.iter().chain(&others) {
        let folder = tempfile::tempdir().unwrap();
        let write = |name: &str, text: &str| std::fs::write(folder.path().join(name), text).unwrap();
        for words in page.commands() {
            let mut command = weir();
            command.current_dir(&folder).args(words[1..].iter().map(|word| here(word)));
            match words[..] {
                ["weir", "init", ..] => {}
                ["weir", "test", file] => {
                    let blocks = Vec::from_iter(page.blocks_in("yaml"));
                    write("weir.yaml", blocks[0]);
                    write(file, blocks[1]);
                }
                ["weir", ..] => write("weir.yaml", &config),
                _ => {
                    parse_other_program(&words);
                    continue;
                }
            }
            if words[1] == "run" {
                let process = Process::start(&mut command).ready();
                wait_until("the mirror has made its topic", || !kafka.is_unknown("orders.events"));
                let is_batch = |it: &Seen| it.header("weir.stream_topic") == "batches";
                kafka.tap("orders.events").until("the batch is there", |seen| seen.iter().any(is_batch));
                running = Some(process);
            } else {
                let finished = finish(&mut command);
                assert_eq!(finished.code, Some(0), "{words:?}\n{}{}", finished.stdout, finished.stderr);
                printed += &finished.stdout;
            }
        }
    }
    assert_has(&printed, &["accumulator-A", "delivered", "duplicate", "1 passed, 0 failed"]);
    running.unwrap().stop();
}

/// `make cluster-test` runs Helm's commands, and to run make's here would be to run this test again.
fn parse_other_program(words: &[&str]) {
    let mut command = match words[0] {
        "make" => Command::new("make"),
        "helm" => Command::new(tool("bin/helm")),
        _ => panic!("no test runs {words:?}"),
    };
    let without_effect = if words[0] == "make" { "--dry-run" } else { "--help" };
    finish(command.current_dir(repository("")).args(&words[1..]).arg(without_effect)).ok();
}

#[test]
fn each_command_that_the_text_names_exists_with_its_flags() {
    let mut named = std::collections::BTreeSet::new();
    for page in Page::all() {
        named.extend(page.prose().split('`').skip(1).step_by(2).map(String::from));
    }
    let mut checked = 0;
    for words in named.iter().map(|span| Vec::from_iter(span.split(' '))) {
        match words[..] {
            ["make", target, ..] => parse_other_program(&["make", target]),
            ["weir", _, ..] => {
                let command = words[1..].iter().take_while(|word| word.starts_with(char::is_lowercase));
                let help = finish(weir().args(command).arg("--help")).ok();
                assert_has(&help, &Vec::from_iter(words.iter().copied().filter(|it| it.starts_with('-'))));
            }
            _ => continue,
        }
        checked += 1;
    }
    assert!(checked > 20, "{checked}");
}

#[test]
fn each_link_leads_somewhere() {
    for page in Page::all() {
        for rest in page.prose().split("](").skip(1).filter(|rest| !rest.starts_with("http")) {
            let link = rest.split_once(')').unwrap().0;
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { page.path.clone() } else { page.path.with_file_name(file) };
            assert!(leads_to(&target, anchor), "{} links to {link}", page.path.display());
        }
    }
}

fn leads_to(target: &Path, anchor: &str) -> bool {
    target.exists()
        && (anchor.is_empty() || Page::read(target.into()).anchors().iter().any(|it| it == anchor))
}
