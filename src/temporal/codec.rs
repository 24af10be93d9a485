//! Temporal's remote codec protocol: payloads are posted to `/encode` and `/decode` as Protobuf JSON.

use std::collections::HashMap;

use anyhow::{Context, Result, ensure};
use base64::prelude::*;
use futures::future::BoxFuture;
use serde::{Deserialize, Serialize};
use temporalio_common::data_converters::{PayloadCodec, PayloadConversionError, SerializationContextData};

use super::api::common::v1::Payload;
use super::{CallResult, Cause};
use crate::config::{HttpClient, HttpService};

#[derive(Deserialize, Serialize)]
struct CodecBody {
    payloads: Vec<Base64Payload>,
}

#[derive(Default, Deserialize, Serialize)]
#[serde(default)]
struct Base64Payload {
    metadata: HashMap<String, String>,
    data: String,
}

#[derive(Clone)]
pub struct Codec {
    client: HttpClient,
    namespace: String,
}

impl Codec {
    pub(super) fn new(service: &HttpService, namespace: &str) -> Result<Self> {
        Ok(Self { client: HttpClient::new(service).context("temporal.codec")?, namespace: namespace.into() })
    }

    /// `operation` is `encode` or `decode`.
    pub async fn apply(&self, operation: &str, payloads: Vec<Payload>) -> CallResult<Vec<Payload>> {
        if payloads.is_empty() {
            return Ok(payloads);
        }
        let answer = self.post(operation, payloads).await;
        answer.with_context(|| format!("the codec server cannot {operation}")).map_err(|error| {
            let status = error.downcast_ref().and_then(reqwest::Error::status);
            let is_too_large = status == Some(reqwest::StatusCode::PAYLOAD_TOO_LARGE);
            if is_too_large { Cause::TooLarge } else { Cause::Codec }.because(error)
        })
    }

    async fn post(&self, operation: &str, payloads: Vec<Payload>) -> Result<Vec<Payload>> {
        let spell = |Payload { metadata, data, .. }| Base64Payload {
            metadata: metadata.into_iter().map(|(name, it)| (name, BASE64_STANDARD.encode(it))).collect(),
            data: BASE64_STANDARD.encode(data),
        };
        let sent = CodecBody { payloads: payloads.into_iter().map(spell).collect() };
        let request = self.client.request(reqwest::Method::POST, &[operation]);
        let request = request.header("X-Namespace", &self.namespace).json(&sent);
        let answer: CodecBody = HttpClient::json(request).await?;
        ensure!(answer.payloads.len() == sent.payloads.len(), "it answered with another number of payloads");
        let read = |payload: Base64Payload| {
            let metadata =
                payload.metadata.into_iter().map(|(name, value)| Ok((name, BASE64_STANDARD.decode(value)?)));
            Ok(Payload {
                metadata: metadata.collect::<Result<_>>()?,
                data: BASE64_STANDARD.decode(payload.data)?,
                ..Payload::default()
            })
        };
        answer.payloads.into_iter().map(read).collect()
    }

    fn for_sdk(&self, operation: &'static str, payloads: Vec<Payload>) -> SdkAnswer {
        let codec = self.clone();
        Box::pin(async move {
            let answer = codec.apply(operation, payloads).await;
            answer.map_err(|error| PayloadConversionError::EncodingError(error.into()))
        })
    }
}

type SdkAnswer = BoxFuture<'static, Result<Vec<Payload>, PayloadConversionError>>;

impl PayloadCodec for Codec {
    fn encode(&self, _: &SerializationContextData, payloads: Vec<Payload>) -> SdkAnswer {
        self.for_sdk("encode", payloads)
    }

    fn decode(&self, _: &SerializationContextData, payloads: Vec<Payload>) -> SdkAnswer {
        self.for_sdk("decode", payloads)
    }
}
