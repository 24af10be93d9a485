//! How an accumulator's payloads and failures travel.

use temporalio_common::data_converters::{
    DataConverter, DefaultFailureConverter, DefaultPayloadCodec, FailureConverter, PayloadCodec,
    PayloadConversionError, PayloadConverter, SerializationContextData,
};
use temporalio_common::error::{ApplicationFailure, IncomingError, OutgoingError, OutgoingWorkflowError};

use crate::temporal::api::failure::v1::{Failure, failure::FailureInfo};

pub fn data_converter(codec: Option<impl PayloadCodec + Send + Sync + 'static>) -> DataConverter {
    match codec {
        Some(codec) => DataConverter::new(PayloadConverter::default(), KeepFailureType, codec),
        None => DataConverter::new(PayloadConverter::default(), KeepFailureType, DefaultPayloadCodec),
    }
}

/// The SDK wraps an update's error in a failure with no type. Stream clients tell errors apart by that type.
struct KeepFailureType;

impl FailureConverter for KeepFailureType {
    fn to_failure(
        &self,
        error: OutgoingError,
        converter: &PayloadConverter,
        context: &SerializationContextData,
    ) -> Failure {
        let inner_type = match &error {
            OutgoingError::Workflow(OutgoingWorkflowError::Application(outer)) => {
                let chain =
                    std::iter::successors(Some(outer.source_error() as &dyn std::error::Error), |error| {
                        error.source()
                    });
                chain
                    .filter_map(|error| error.downcast_ref::<ApplicationFailure>()?.type_name())
                    .map(String::from)
                    .next()
            }
            _ => None,
        };
        let mut failure = DefaultFailureConverter::default().to_failure(error, converter, context);
        if let (Some(FailureInfo::ApplicationFailureInfo(info)), Some(inner_type)) =
            (&mut failure.failure_info, inner_type)
        {
            info.r#type = inner_type;
        }
        failure
    }

    fn to_error(
        &self,
        failure: Failure,
        converter: &PayloadConverter,
        context: &SerializationContextData,
    ) -> Result<IncomingError, PayloadConversionError> {
        DefaultFailureConverter::default().to_error(failure, converter, context)
    }
}
