//! Gives a client a token with SASL extensions, which rdkafka's callback cannot.

use std::ffi::{CStr, CString, c_char};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicPtr, Ordering};

use anyhow::{Result, ensure};
use rdkafka::ClientContext;
use rdkafka::bindings as c;
use rdkafka::client::{Client, OAuthToken};

/// The client whose context holds this.
#[derive(Default)]
pub struct OwnClient(OnceLock<AtomicPtr<c::rd_kafka_t>>);

impl OwnClient {
    pub fn set(&self, client: &Client<impl ClientContext>) {
        let _ = self.0.set(AtomicPtr::new(client.native_ptr()));
    }

    /// # Safety
    /// Call only from one of that client's callbacks.
    pub unsafe fn set_token(&self, token: OAuthToken, extensions: &[(&str, &str)]) -> Result<()> {
        let texts = extensions.iter().flat_map(|(name, value)| [*name, *value]).map(CString::new);
        let texts = texts.collect::<Result<Vec<_>, _>>()?;
        let mut pointers: Vec<*const c_char> = texts.iter().map(|text| text.as_ptr()).collect();
        let (value, principal) = (CString::new(token.token)?, CString::new(token.principal_name)?);
        let mut why = [0u8; 512];
        // A producer's thread can ask before its creator has the client.
        let client = self.0.wait().load(Ordering::Relaxed);
        // SAFETY: a client lives through its callbacks, and librdkafka copies the texts.
        let code = unsafe {
            c::rd_kafka_oauthbearer_set_token(
                client,
                value.as_ptr(),
                token.lifetime_ms,
                principal.as_ptr(),
                pointers.as_mut_ptr(),
                pointers.len(),
                why.as_mut_ptr().cast(),
                why.len(),
            )
        };
        let why = CStr::from_bytes_until_nul(&why).unwrap_or_default().to_string_lossy();
        ensure!(code == c::rd_kafka_resp_err_t::RD_KAFKA_RESP_ERR_NO_ERROR, "{why}");
        Ok(())
    }
}
