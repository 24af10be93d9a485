//! A TCP proxy that can drop answers or packets, or be away.

use std::os::fd::{AsRawFd, RawFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;

use super::block_on;

#[derive(Clone, Copy, PartialEq)]
pub enum Mode {
    Pass,
    /// Requests reach the server, and nothing comes back.
    DropAnswers,
    Away,
    /// The client's packets are lost, so its kernel keeps what it writes and sends it again later.
    Partitioned,
}

pub struct Proxy {
    pub address: String,
    mode: watch::Sender<Mode>,
    answered: Arc<AtomicUsize>,
    _task: AbortOnDropHandle<()>,
}

impl Proxy {
    pub fn to(server: &str) -> Self {
        Self::at("127.0.0.1:0", server)
    }

    pub fn at(address: &str, server: &str) -> Self {
        let answered = Arc::new(AtomicUsize::new(0));
        let counter = answered.clone();
        let (server, (mode, modes)) = (Arc::<str>::from(server), watch::channel(Mode::Pass));
        block_on(async {
            let listener = TcpListener::bind(address).await.unwrap();
            let address = listener.local_addr().unwrap().to_string();
            let task = tokio::spawn(async move {
                while let Ok((client, _)) = listener.accept().await {
                    tokio::spawn(relay(client, server.clone(), modes.clone(), counter.clone()));
                }
            });
            Self { address, mode, answered, _task: AbortOnDropHandle::new(task) }
        })
    }

    pub fn set(&self, mode: Mode) {
        self.mode.send_replace(mode);
    }

    pub fn answered_bytes(&self) -> usize {
        self.answered.load(Ordering::Relaxed)
    }

    /// The bytes that clients have written to it, and that their kernel still holds.
    pub fn unsent_bytes(&self) -> usize {
        let port = format!(":{:04X}", self.address.parse::<std::net::SocketAddr>().unwrap().port());
        let queued = |line: &str| {
            let columns: Vec<&str> = line.split_whitespace().collect();
            columns[2].ends_with(&port).then(|| usize::from_str_radix(&columns[4][..8], 16).unwrap())
        };
        std::fs::read_to_string("/proc/net/tcp").unwrap().lines().filter_map(queued).sum()
    }
}

/// A socket filter drops packets before TCP sees them, and needs no privilege.
fn drop_packets(socket: RawFd, drops: bool) {
    let kept_bytes = if drops { 0 } else { u32::MAX };
    let mut verdict =
        libc::sock_filter { code: (libc::BPF_RET | libc::BPF_K) as u16, jt: 0, jf: 0, k: kept_bytes };
    let program = libc::sock_fprog { len: 1, filter: &raw mut verdict };
    let (value, size) = ((&raw const program).cast(), size_of_val(&program) as libc::socklen_t);
    // SAFETY: the socket is open, and the kernel copies the program.
    assert_eq!(unsafe { libc::setsockopt(socket, libc::SOL_SOCKET, libc::SO_ATTACH_FILTER, value, size) }, 0);
}

async fn relay(
    mut client: TcpStream,
    server: Arc<str>,
    mut modes: watch::Receiver<Mode>,
    answered: Arc<AtomicUsize>,
) -> std::io::Result<()> {
    let mut server = TcpStream::connect(&*server).await?;
    client.set_nodelay(true)?;
    server.set_nodelay(true)?;
    let socket = client.as_raw_fd();
    let ((mut from_client, mut to_client), (mut from_server, mut to_server)) =
        (client.split(), server.split());
    let answers = async {
        let (mut buffer, mut has_dropped) = (vec![0; 65_536], false);
        let mut is_partitioned = false;
        loop {
            let mode = *modes.borrow_and_update();
            if is_partitioned != (mode == Mode::Partitioned) {
                is_partitioned = !is_partitioned;
                drop_packets(socket, is_partitioned);
            }
            // A connection that has lost bytes is of no more use.
            if mode == Mode::Away || (mode == Mode::Pass && has_dropped) {
                return Ok(());
            }
            tokio::select! {
                biased;
                changed = modes.changed() => if changed.is_err() { return Ok(()) },
                read = from_server.read(&mut buffer) => match read? {
                    0 => return Ok(()),
                    _ if mode == Mode::DropAnswers => has_dropped = true,
                    length => {
                        answered.fetch_add(length, Ordering::Relaxed);
                        to_client.write_all(&buffer[..length]).await?;
                    }
                },
            }
        }
    };
    tokio::select! {
        biased;
        ended = answers => ended,
        ended = tokio::io::copy(&mut from_client, &mut to_server) => ended.map(drop),
    }
}
