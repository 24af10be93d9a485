//! A TCP connection to one of a name's addresses, which can be kept from delivering a request late.
//!
//! gRPC's deadline starts when a request arrives, so the server would serve one however long it was held up.

use std::io::{self, IoSlice};
use std::net::SocketAddr;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;

use super::Waking;

/// The kernel gives a guarded connection up when bytes go unacknowledged for this long. It would else send them
/// when the network is back, up to a quarter of an hour later.
pub const UNSENT_LIMIT: Duration = Duration::from_secs(2);
/// How long an address is waited for while there are others to try.
const ADDRESS_TIMEOUT: Duration = Duration::from_secs(2);

pub struct Socket {
    stream: TcpStream,
    /// Where it is guarded: it writes nothing after this has ended.
    waking: Option<Waking>,
}

fn check(waking: Option<Waking>) -> io::Result<()> {
    match waking {
        Some(waking) if waking != Waking::current() => {
            Err(io::Error::other("weir was frozen, and dropped the calls that it had queued"))
        }
        _ => Ok(()),
    }
}

impl Socket {
    /// To the first of the addresses that answers.
    pub async fn connect(addresses: &[SocketAddr], waking: Option<Waking>) -> io::Result<Self> {
        check(waking)?;
        let (last, others) =
            addresses.split_last().ok_or_else(|| io::Error::other("the name has no address"))?;
        let stream = 'connected: {
            for address in others {
                let attempt = tokio::time::timeout(ADDRESS_TIMEOUT, TcpStream::connect(address));
                if let Ok(Ok(stream)) = attempt.await {
                    break 'connected stream;
                }
            }
            TcpStream::connect(last).await?
        };
        stream.set_nodelay(true)?;
        #[cfg(target_os = "linux")]
        if waking.is_some() {
            limit_unsent(&stream);
        }
        Ok(Self { stream, waking })
    }
}

#[cfg(target_os = "linux")]
fn limit_unsent(stream: &TcpStream) {
    let (socket, millis) =
        (std::os::fd::AsRawFd::as_raw_fd(stream), UNSENT_LIMIT.as_millis() as libc::c_uint);
    let (value, size) = ((&raw const millis).cast(), size_of_val(&millis) as libc::socklen_t);
    // SAFETY: the socket is open, and the kernel copies the value.
    if unsafe { libc::setsockopt(socket, libc::IPPROTO_TCP, libc::TCP_USER_TIMEOUT, value, size) } != 0 {
        tracing::warn!("cannot limit how late a call may reach Temporal: {}", io::Error::last_os_error());
    }
}

impl AsyncWrite for Socket {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        check(self.waking)?;
        Pin::new(&mut self.stream).poll_write_vectored(context, slices)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(context, buffer)
    }
}
