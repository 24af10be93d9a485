//! Decodes a history's payloads in a few calls to the codec server. A replay alone would make some for each task.

use std::collections::{BTreeMap, HashMap};

use futures::future::BoxFuture;
use sha2::{Digest, Sha256};
use temporalio_common::data_converters::{PayloadCodec, PayloadConversionError, SerializationContextData};

use crate::temporal::api::common::v1::Payload;
use crate::temporal::api::history::v1::HistoryEvent;
use crate::temporal::api::history::v1::history_event::Attributes;
use crate::temporal::{CallError, Codec};

const CALL_BYTES: usize = 1 << 20;
const CALL_PAYLOADS: usize = 200;

type Key = [u8; 32];

pub struct Prefetched {
    decoded: HashMap<Key, Payload>,
    /// For the kinds of payload that are too rare to gather.
    codec: Codec,
}

fn key(payload: &Payload) -> Key {
    let metadata: BTreeMap<_, _> = payload.metadata.iter().collect();
    Sha256::new_with_prefix(format!("{metadata:?}")).chain_update(&payload.data).finalize().into()
}

fn payloads_of(event: &HistoryEvent) -> impl Iterator<Item = &Payload> {
    let (arguments, header) = match &event.attributes {
        Some(Attributes::WorkflowExecutionStartedEventAttributes(it)) => (&it.input, &it.header),
        Some(Attributes::WorkflowExecutionSignaledEventAttributes(it)) => (&it.input, &it.header),
        Some(Attributes::ActivityTaskCompletedEventAttributes(it)) => (&it.result, &None),
        _ => (&None, &None),
    };
    let arguments = arguments.iter().flat_map(|arguments| &arguments.payloads);
    arguments.chain(header.iter().flat_map(|header| header.fields.values()))
}

impl Prefetched {
    pub async fn new(codec: &Codec, events: &[HistoryEvent]) -> Result<Self, CallError> {
        let (mut decoded, mut payloads) = (HashMap::new(), events.iter().flat_map(payloads_of).peekable());
        while payloads.peek().is_some() {
            let (mut call, mut bytes) = (Vec::new(), 0);
            while let Some(payload) = payloads.next_if(|payload| {
                call.is_empty() || (call.len() < CALL_PAYLOADS && bytes + payload.data.len() <= CALL_BYTES)
            }) {
                bytes += payload.data.len();
                call.push(payload.clone());
            }
            let keys: Vec<Key> = call.iter().map(key).collect();
            decoded.extend(keys.into_iter().zip(codec.apply("decode", call).await?));
        }
        Ok(Self { decoded, codec: codec.clone() })
    }
}

type CodecAnswer = BoxFuture<'static, Result<Vec<Payload>, PayloadConversionError>>;

impl PayloadCodec for Prefetched {
    /// A replay's commands go nowhere, and their payloads are not compared.
    fn encode(&self, _: &SerializationContextData, payloads: Vec<Payload>) -> CodecAnswer {
        Box::pin(async { Ok(payloads) })
    }

    fn decode(&self, context: &SerializationContextData, payloads: Vec<Payload>) -> CodecAnswer {
        match payloads.iter().map(|payload| self.decoded.get(&key(payload)).cloned()).collect() {
            Some(decoded) => Box::pin(async { Ok(decoded) }),
            None => self.codec.decode(context, payloads),
        }
    }
}
