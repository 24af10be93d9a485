//! The schemas that a route has fetched.

use crate::config::Format;
use crate::record::refusal::{DlqCause, Undecoded};
use crate::record::schema_id::{SchemaId, Wanted};
use crate::record::{avro, protobuf};

const MAX_CACHED: usize = 1000;

pub enum RegisteredSchema {
    Avro(avro::AvroSchema),
    Protobuf(protobuf::ProtobufSchema),
    Json,
}

impl RegisteredSchema {
    pub fn format(&self) -> &'static str {
        match self {
            Self::Avro(_) => "avro",
            Self::Protobuf(_) => "protobuf",
            Self::Json => "json",
        }
    }
}

/// What a registry that is well has answered.
pub enum Fetched {
    Schema(RegisteredSchema),
    /// It has no such schema, or none that this refers to. That may change.
    Denied(String),
    /// No record can be read with it, now or later.
    Unusable(String),
}

#[derive(Default)]
pub struct Schemas {
    known: foldhash::HashMap<SchemaId, Vec<(Wanted, Fetched)>>,
    count: usize,
    /// One for each side, with whether a record has had it.
    denied: Vec<(Wanted, String, bool)>,
}

impl Schemas {
    pub fn insert(&mut self, wanted: Wanted, fetched: Fetched) {
        if let Fetched::Denied(why) = fetched {
            self.denied.retain(|(earlier, ..)| earlier.side != wanted.side);
            self.denied.push((wanted, why, false));
            return;
        }
        if self.count >= MAX_CACHED {
            self.known.clear();
            self.count = 0;
        }
        self.count += 1;
        self.known.entry(wanted.id).or_default().push((wanted, fetched));
    }

    /// A denial serves one reading of one record: the next asks again.
    #[inline]
    pub fn forget_used_denials(&mut self) {
        self.denied.retain(|(.., is_used)| !is_used);
    }

    pub fn get(
        &mut self,
        id: SchemaId,
        topic: &str,
        side: &'static str,
        format: Format,
    ) -> Result<&RegisteredSchema, Undecoded> {
        let is_it = |wanted: &Wanted| wanted.id == id && wanted.side == side && wanted.topic == topic;
        if let Some((_, why, is_used)) = self.denied.iter_mut().find(|(wanted, ..)| is_it(wanted)) {
            *is_used = true;
            return Err(DlqCause::UnknownSchema.because(why.as_str()).into());
        }
        match self.known.get(&id).into_iter().flatten().find(|(wanted, _)| is_it(wanted)) {
            Some((_, Fetched::Schema(schema))) => Ok(schema),
            Some((_, Fetched::Unusable(why))) => Err(DlqCause::BadSchema.because(why).into()),
            _ => Err(Undecoded::NeedsSchema(Wanted { id, topic: topic.into(), side, format })),
        }
    }
}
