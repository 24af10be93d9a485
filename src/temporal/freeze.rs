//! A connection that will not write after the process was frozen.
//!
//! A replica that is stopped past its group timeout loses its partitions. A request that it had queued but
//! not yet written would otherwise reach Temporal when it wakes, long after its deadline and after the new
//! owner has sent the same records.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::{LazyLock, Mutex};
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tonic::transport::Uri;

use crate::telemetry::lock;

const BEAT: Duration = Duration::from_millis(200);
/// A silence this long is a freeze. It is well under the shortest group timeout that brokers allow by default.
const FREEZE: Duration = Duration::from_secs(2);
/// Time for overdue calls to notice their deadlines before there is a new connection to carry them.
const THAW: Duration = Duration::from_millis(500);

struct Pulse {
    beat_at: Instant,
    thawed_at: Option<Instant>,
}

static PULSE: LazyLock<Mutex<Pulse>> = LazyLock::new(|| {
    std::thread::spawn(|| {
        loop {
            std::thread::sleep(BEAT);
            last_thaw();
        }
    });
    Mutex::new(Pulse { beat_at: Instant::now(), thawed_at: None })
});

/// Beats, and returns when the process last woke from a freeze.
fn last_thaw() -> Option<Instant> {
    let mut pulse = lock(&PULSE);
    let now = Instant::now();
    if now - std::mem::replace(&mut pulse.beat_at, now) > FREEZE {
        pulse.thawed_at = Some(now);
    }
    pulse.thawed_at
}

pub struct Guarded {
    stream: TcpStream,
    thaw_before_opening: Option<Instant>,
}

pub async fn connect(uri: Uri) -> io::Result<TokioIo<Guarded>> {
    let thaw_before_opening = last_thaw();
    if let Some(thaw) = thaw_before_opening {
        tokio::time::sleep_until((thaw + THAW).into()).await;
    }
    let host = uri.host().unwrap_or_default().trim_matches(['[', ']']);
    let port = uri.port_u16().unwrap_or(if uri.scheme_str() == Some("https") { 443 } else { 80 });
    let stream = TcpStream::connect((host, port)).await?;
    stream.set_nodelay(true)?;
    Ok(TokioIo::new(Guarded { stream, thaw_before_opening }))
}

impl AsyncWrite for Guarded {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        if last_thaw() != self.thaw_before_opening {
            return Poll::Ready(Err(io::Error::other(
                "weir was frozen, and dropped the calls that it had queued",
            )));
        }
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

impl AsyncRead for Guarded {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(context, buffer)
    }
}
