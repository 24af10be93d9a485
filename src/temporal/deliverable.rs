//! Sends a request that carries records, whichever delivery made it.

use std::collections::BTreeMap;
use std::time::Instant;

use super::api::common::v1::{Header, Memo, Payload, Payloads, SearchAttributes};
use super::{CallResult, Owner, Service, Temporal, Waking};
use crate::wire::SOURCE_HEADER;

pub trait Deliverable: Sized + Send {
    type Answer;

    fn parts(&mut self) -> RequestParts<'_>;
    fn send(
        request: tonic::Request<Self>,
        service: Service,
    ) -> impl Future<Output = tonic::Result<Self::Answer>> + Send;
}

/// What the client fills in or changes.
pub struct RequestParts<'a> {
    pub namespace: &'a mut String,
    pub identity: &'a mut String,
    pub owner: Owner,
    pub search_attributes: Option<&'a mut SearchAttributes>,
    /// Those that a codec encodes. The server reads search attributes, and lookups read the other headers.
    pub payloads: Vec<&'a mut Payload>,
}

pub fn argument_payloads(input: &mut Option<Payloads>) -> impl Iterator<Item = &mut Payload> {
    input.iter_mut().flat_map(|input| &mut input.payloads)
}

pub fn memo_payloads(memo: &mut Option<Memo>) -> impl Iterator<Item = &mut Payload> {
    // In one order, so that a retry's payloads can take the places of its first try's.
    memo.iter_mut().flat_map(|memo| memo.fields.iter_mut().collect::<BTreeMap<_, _>>().into_values())
}

pub fn source_payload(header: &mut Option<Header>) -> Option<&mut Payload> {
    header.as_mut()?.fields.get_mut(SOURCE_HEADER)
}

impl Temporal {
    /// It is not sent after the deadline, nor after `waking` has ended.
    pub async fn deliver<R: Deliverable>(
        &self,
        mut request: R,
        deadline: Instant,
        waking: Waking,
    ) -> CallResult<R::Answer> {
        let RequestParts { namespace, identity, owner, search_attributes, mut payloads } = request.parts();
        (*namespace, *identity) = (self.shared.namespace.clone(), self.shared.options.identity.clone());
        if let Some(attributes) = search_attributes {
            self.fit_keywords(&mut attributes.indexed_fields).await?;
        }
        if !payloads.is_empty() && (self.codec().is_some() || self.storage().is_some()) {
            let plain = payloads.iter_mut().map(|place| std::mem::take(*place)).collect();
            for (place, encoded) in payloads.into_iter().zip(self.outbound(&owner, plain).await?) {
                *place = encoded;
            }
        }
        let send = |request| R::send(request, self.service(waking));
        self.bounded(request, deadline, send).await
    }
}
