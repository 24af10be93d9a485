//! `weir schema`: the JSON Schemas of the configuration and of the wire formats.

use anyhow::Result;

use crate::cli::records::test::TestFile;
use crate::cli::{say, usage};
use crate::config::{Config, schema_of};

/// Print the JSON Schema of the configuration, of a test file or of a wire format
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  weir schema > weir.schema.json\n  weir schema batch\n  weir schema --list"
)]
pub struct SchemaArgs {
    /// The schema to print
    #[arg(default_value = "config")]
    name: String,
    /// Print the names of all schemas
    #[arg(long, conflicts_with = "name")]
    list: bool,
    /// A schema is always JSON
    #[arg(long, hide = true)]
    json: bool,
}

pub fn run(args: &SchemaArgs) -> Result<()> {
    let schemas =
        [vec![("config", schema_of::<Config>()), ("test", schema_of::<TestFile>())], crate::wire::schemas()]
            .concat();
    let names: Vec<&str> = schemas.iter().map(|(name, _)| *name).collect();
    match schemas.iter().find(|(name, _)| *name == args.name) {
        _ if args.list => say(names.join("\n")),
        Some((_, schema)) => say(serde_json::to_string_pretty(schema)?),
        None => {
            Err(usage(format!("there is no schema `{}`; expected one of: {}", args.name, names.join(", "))))
        }
    }
}
