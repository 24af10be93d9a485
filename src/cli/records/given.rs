//! The records that `weir peek` makes from a file and its flags.

use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use clap::ArgGroup;
use serde_json::value::RawValue;

use crate::config::{Format, Route, decode_unicode, is_utf_32};
use crate::kafka::{OwnedRecord, Partition};
use crate::record::framing;
use crate::telemetry::now_millis;

const MAX_FILE_BYTES: u64 = 64 << 20;

type GivenHeader = (String, Vec<u8>);

#[derive(clap::Args)]
#[command(group(ArgGroup::new("values").multiple(true)))]
pub struct Given {
    /// Read values from a file, or `-` for standard input: JSON documents, lines of text, or one binary value
    #[arg(short, long, group = "values")]
    file: Option<PathBuf>,
    /// Add a record with no value, after those of any file
    #[arg(long, group = "values")]
    tombstone: bool,
    /// The Kafka key to give those records
    #[arg(long, requires = "values")]
    key: Option<String>,
    /// The same for a binary key
    #[arg(long, value_name = "HEX", requires = "values", conflicts_with = "key", value_parser = hex)]
    key_hex: Option<Box<[u8]>>,
    /// A header to give them. It may be repeated
    #[arg(long, value_name = "NAME=TEXT", requires = "values", value_parser = text_header)]
    header: Vec<GivenHeader>,
    /// The same for a binary header, such as a schema's ID
    #[arg(long, value_name = "NAME=HEX", requires = "values", value_parser = hex_header)]
    header_hex: Vec<GivenHeader>,
}

/// It takes the `hex:` that weir prints before a binary key.
pub fn hex(text: &str) -> Result<Box<[u8]>, &'static str> {
    let digits =
        text.trim_start_matches("hex:").trim_start_matches("0x").chars().filter(|c| !c.is_whitespace());
    let digits: Option<Vec<u32>> = digits.map(|c| c.to_digit(16)).collect();
    match digits.as_deref().map(<[u32]>::as_chunks) {
        Some((pairs, [])) => Ok(pairs.iter().map(|[high, low]| (high * 16 + low) as u8).collect()),
        _ => Err("expected two hex digits for each byte, as in 0000002a"),
    }
}

fn text_header(text: &str) -> Result<GivenHeader, &'static str> {
    let (name, value) = text.split_once('=').ok_or("expected a name, `=` and a value")?;
    Ok((name.into(), value.into()))
}

fn hex_header(text: &str) -> Result<GivenHeader, &'static str> {
    let (name, digits) = text_header(text)?;
    Ok((name, hex(&String::from_utf8_lossy(&digits))?.into()))
}

impl Given {
    pub fn has_values(&self) -> bool {
        self.file.is_some() || self.tombstone
    }

    pub fn records(&self, route: &Route, limit: usize) -> Result<Vec<OwnedRecord>> {
        let mut values = Vec::new();
        if let Some(path) = &self.file {
            let bytes = read(path).with_context(|| format!("cannot read {}", path.display()))?;
            if !(bytes.is_empty() && self.tombstone) {
                values.extend(split(&bytes, route).into_iter().take(limit).map(Some));
            }
        }
        values.extend(self.tombstone.then_some(None));
        let headers = self.header.iter().chain(&self.header_hex);
        let record = |(offset, value)| OwnedRecord {
            partition: Partition { topic: route.topics.first().cloned().unwrap_or("topic".into()), index: 0 },
            offset,
            timestamp: now_millis(),
            key: self.key.clone().map(String::into_bytes).or(self.key_hex.clone().map(Vec::from)),
            value,
            headers: headers.clone().map(|(name, value)| (name.clone(), Some(value.clone()))).collect(),
        };
        Ok((0..).zip(values).map(record).collect())
    }
}

fn read(path: &Path) -> Result<Vec<u8>> {
    let source: Box<dyn Read> = if path == Path::new("-") {
        Box::new(std::io::stdin())
    } else {
        Box::new(std::fs::File::open(path)?)
    };
    let mut bytes = Vec::new();
    source.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)?;
    let fits = bytes.len() as u64 <= MAX_FILE_BYTES;
    ensure!(fits, "it is over 64 MiB; pipe its first lines in, with `--file -`");
    Ok(bytes)
}

fn split(bytes: &[u8], route: &Route) -> Vec<Vec<u8>> {
    if !matches!(route.format, Format::Json | Format::Text)
        || framing::foreign(bytes).is_some()
        || bytes.starts_with(&[0xc3, 1])
    {
        return vec![bytes.to_vec()];
    } else if framing::has_id(bytes) && !is_utf_32(bytes) {
        return split_framed(bytes);
    }
    let text = decode_unicode(bytes).filter(|_| route.encoding.is_none());
    let bytes = text.as_ref().map_or(bytes, |text| text.as_bytes());
    match serde_json::Deserializer::from_slice(bytes).into_iter::<&RawValue>().collect::<Result<Vec<_>, _>>()
    {
        Ok(documents) if route.format == Format::Json => {
            documents.iter().map(|document| document.get().into()).collect()
        }
        _ => bytes
            .split(|byte| matches!(byte, b'\n' | b'\r'))
            .filter(|line| !line.trim_ascii().is_empty())
            .map(Vec::from)
            .collect(),
    }
}

/// A schema ID may hold a line break, so a record ends only where JSON ends and another ID follows.
fn split_framed(mut rest: &[u8]) -> Vec<Vec<u8>> {
    let mut records = Vec::new();
    loop {
        let is_end = |at: &usize| {
            rest[*at] == b'\n'
                && framing::has_id(&rest[at + 1..])
                && matches!(rest[..*at].trim_ascii_end(), [_, _, _, _, _, _, .., b'}' | b']' | b'"'])
        };
        let Some(end) = (0..rest.len()).find(is_end) else { break };
        records.push(rest[..end].into());
        rest = &rest[end + 1..];
    }
    records.push(rest.into());
    records
}
