//! `weir test`: sample records against what a configuration must make of them.

mod compare;
mod file;
mod sample;
pub mod write;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

use self::file::Test;
pub use self::file::TestFile;
use super::Previewer;
use crate::cli::{ConfigFile, one_route, refuse_file, routes, say, usage};
use crate::config::{Config, parse_file};
use crate::telemetry::printable;

/// Of one test.
const MAX_DIFFERENCES: usize = 20;

/// Check sample records against their expected deliveries. It needs no servers, and none of their secrets
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  weir test -c weir.yaml weir.test.yaml\n  weir test --route orders tests/*.yaml\n\n\
`weir init --tests FILE` writes a first file, and `weir schema test` prints its JSON Schema."
)]
pub struct TestArgs {
    #[command(flatten)]
    config: ConfigFile,
    /// Run only this route's tests, and those that name no route
    #[arg(short, long)]
    route: Option<String>,
    /// The files of tests
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
}

pub async fn run(args: TestArgs) -> Result<()> {
    let config = Config::parse_offline(&args.config.read()?).map_err(|errors| args.config.refuse(&errors))?;
    config.warnings().iter().for_each(|warning| tracing::warn!("{}", printable(warning)));
    routes(&config, &args.route)?;
    let (mut passed, mut failed) = (0, 0);
    for path in &args.files {
        let parsed = Config::read(path).map_err(|error| vec![error]).and_then(|text| parse_file(&text));
        let file: TestFile = parsed.map_err(|errors| refuse_file(path, &errors))?;
        for (test, number) in file.tests.iter().zip(1..) {
            if args.route.as_ref().zip(test.route.as_ref()).is_some_and(|(chosen, own)| chosen != own) {
                continue;
            }
            let title =
                format!("{}: {}", path.display(), test.name.clone().unwrap_or(format!("test {number}")));
            let folder = path.parent().unwrap_or(Path::new(""));
            let faults = faults_of(test, &file, &config, &args.route, folder).await;
            let faults = faults.map_err(|error| usage(error.context(title.clone())))?;
            *(if faults.is_empty() { &mut passed } else { &mut failed }) += 1;
            say(printable(&format!("{} {title}", if faults.is_empty() { "ok    " } else { "FAILED" })))?;
            faults.iter().try_for_each(|line| say(format_args!("       {}", printable(line))))?;
        }
    }
    if passed + failed == 0 {
        return Err(usage("there is no test to run"));
    }
    say(format_args!("{passed} passed, {failed} failed"))?;
    ensure!(failed == 0, "{failed} of {} tests failed", passed + failed);
    Ok(())
}

/// The lines that say how it failed. An error is a fault of the test itself.
async fn faults_of(
    test: &Test,
    file: &TestFile,
    config: &Config,
    chosen: &Option<String>,
    folder: &Path,
) -> Result<Vec<String>> {
    let name = test.route.clone().or(chosen.clone());
    if name.is_none() && config.routes.len() > 1 {
        bail!("the configuration has several routes, so set the test's `route`");
    }
    let (name, route) = one_route(config, &name)?;
    let route = test.record.route(route, folder)?;
    let schemas = file.schemas.iter().map(|(id, it)| (id.clone(), it.source())).collect();
    let mut previewer =
        Previewer::offline(name, &route, schemas).with_context(|| format!("routes.{name}"))?;
    let previews = previewer.preview(&test.record.build(&route, &config.inputs(&route))?).await?;
    let expected = &test.expect.0;
    let mut faults = Vec::new();
    if expected.len() != previews.len() {
        faults.push(format!("events: expected {}, got {}", expected.len(), previews.len()));
    }
    for (index, preview) in previews.iter().enumerate() {
        let event = preview.element.map_or(String::new(), |index| format!("event {index}: "));
        let mut lines = expected.get(index).map(|it| compare::differences(it, preview)).unwrap_or_default();
        if lines.len() > MAX_DIFFERENCES {
            let more = lines.split_off(MAX_DIFFERENCES).len();
            lines.push(format!("and {more} more differences"));
        }
        if !lines.is_empty() || expected.len() != previews.len() {
            lines.push(format!("the route's result: {}", preview.summary()));
        }
        faults.extend(lines.iter().map(|line| format!("{event}{line}")));
    }
    Ok(faults)
}
