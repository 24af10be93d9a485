//! The files, network, programs and hashes that the credential chain asks for.

use std::time::Duration;

use bytes::Bytes;
use reqsign_core::crypto::CryptoProvider;
use reqsign_core::{CommandExecute, CommandOutput, Context, Error, FileRead, HttpSend, OsEnv, Result};
use ring::{digest, hmac};

/// Short, since a machine outside EC2 waits this long for the metadata service.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
const TIMEOUT: Duration = Duration::from_secs(8);

#[derive(Debug)]
struct Machine;

pub fn context() -> Context {
    Context::new()
        .with_env(OsEnv)
        .with_file_read(Machine)
        .with_http_send(Machine)
        .with_command_execute(Machine)
        .with_crypto(Machine)
}

impl FileRead for Machine {
    async fn file_read(&self, path: &str) -> Result<Vec<u8>> {
        let unreadable = |error| Error::unexpected(format!("cannot read {path}")).with_source(error);
        tokio::fs::read(path).await.map_err(unreadable)
    }
}

impl HttpSend for Machine {
    /// With a client for each request: they are rare, and come on runtimes that end soon after.
    async fn http_send(&self, request: http::Request<Bytes>) -> Result<http::Response<Bytes>> {
        let send = async {
            let mut client = reqwest::Client::builder().connect_timeout(CONNECT_TIMEOUT).timeout(TIMEOUT);
            // Only the metadata services are plain HTTP, and no proxy reaches them.
            if request.uri().scheme_str() == Some("http") {
                client = client.no_proxy();
            }
            let answer = client.build()?.execute(request.try_into()?).await?;
            let (status, headers) = (answer.status(), answer.headers().clone());
            let mut response = http::Response::new(answer.bytes().await?);
            *response.status_mut() = status;
            *response.headers_mut() = headers;
            Ok(response)
        };
        send.await
            .map_err(|error: reqwest::Error| Error::unexpected("no answer").with_source(error.without_url()))
    }
}

impl CommandExecute for Machine {
    async fn command_execute(&self, program: &str, arguments: &[&str]) -> Result<CommandOutput> {
        let output = tokio::process::Command::new(program).args(arguments).kill_on_drop(true).output().await;
        let output =
            output.map_err(|error| Error::unexpected("cannot run credential_process").with_source(error))?;
        let status = output.status.code().unwrap_or(-1);
        Ok(CommandOutput { status, stdout: output.stdout, stderr: output.stderr })
    }
}

fn sized<const LENGTH: usize>(hash: impl AsRef<[u8]>) -> Result<[u8; LENGTH]> {
    hash.as_ref().try_into().map_err(|_| Error::unexpected("a hash has the wrong length"))
}

impl CryptoProvider for Machine {
    fn sha1(&self, input: &[u8]) -> Result<[u8; 20]> {
        sized(digest::digest(&digest::SHA1_FOR_LEGACY_USE_ONLY, input))
    }

    fn sha256(&self, input: &[u8]) -> Result<[u8; 32]> {
        sized(digest::digest(&digest::SHA256, input))
    }

    fn hmac_sha1(&self, key: &[u8], input: &[u8]) -> Result<[u8; 20]> {
        sized(hmac::sign(&hmac::Key::new(hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY, key), input))
    }

    fn hmac_sha256(&self, key: &[u8], input: &[u8]) -> Result<[u8; 32]> {
        sized(hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, key), input))
    }
}
