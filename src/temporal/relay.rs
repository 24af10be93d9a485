//! Carries the SDK's own calls to the server as bytes, so that weir can read and change the answers.

use std::error::Error as _;

use bytes::{Buf, BufMut, Bytes};
use temporalio_client::callback_based::{GrpcRequest, GrpcSuccessResponse};
use tonic::client::Grpc;
use tonic::codec::{Codec, CompressionEncoding, DecodeBuf, Decoder, EncodeBuf, Encoder};
use tonic::metadata::MetadataMap;
use tonic::transport::Channel;
use tonic::{Code, Request, Status};

use super::MAX_ANSWER_BYTES;
use super::frontends::Frontends;

#[derive(Clone)]
pub struct Relay {
    pub(super) frontends: Frontends,
    pub(super) compresses: bool,
}

impl Relay {
    /// Unguarded: Temporal itself refuses a worker's late answer.
    fn client(&self) -> Grpc<Channel> {
        let grpc = Grpc::new(self.frontends.next(None)).max_decoding_message_size(MAX_ANSWER_BYTES);
        if self.compresses {
            grpc.send_compressed(CompressionEncoding::Gzip).accept_compressed(CompressionEncoding::Gzip)
        } else {
            grpc
        }
    }

    /// The call's headers already hold its credential and its deadline.
    pub async fn call(&self, call: GrpcRequest) -> Result<GrpcSuccessResponse, Status> {
        let path = format!("/{}/{}", call.service, call.rpc).parse();
        let path = path.map_err(|_| Status::internal("the call's name is no path"))?;
        let request =
            Request::from_parts(MetadataMap::from_headers(call.headers), Default::default(), call.proto);
        let mut client = self.client();
        client.ready().await.map_err(|error| Status::unavailable(error.to_string()))?;
        match client.unary(request, path, Verbatim).await {
            Ok(answer) => Ok(GrpcSuccessResponse { headers: Default::default(), proto: answer.into_inner() }),
            // The SDK retries a broken connection, but knows it only by a source that it will not be shown.
            Err(status) if status.code() == Code::Cancelled && status.source().is_some() => {
                Err(Status::unavailable(status.message()))
            }
            Err(status) => Err(status),
        }
    }
}

struct Verbatim;

impl Codec for Verbatim {
    type Encode = Bytes;
    type Decode = Vec<u8>;
    type Encoder = Self;
    type Decoder = Self;

    fn encoder(&mut self) -> Self {
        Self
    }

    fn decoder(&mut self) -> Self {
        Self
    }
}

impl Encoder for Verbatim {
    type Item = Bytes;
    type Error = Status;

    fn encode(&mut self, message: Bytes, buffer: &mut EncodeBuf<'_>) -> Result<(), Status> {
        buffer.put(message);
        Ok(())
    }
}

impl Decoder for Verbatim {
    type Item = Vec<u8>;
    type Error = Status;

    fn decode(&mut self, buffer: &mut DecodeBuf<'_>) -> Result<Option<Vec<u8>>, Status> {
        Ok(Some(buffer.copy_to_bytes(buffer.remaining()).into()))
    }
}
