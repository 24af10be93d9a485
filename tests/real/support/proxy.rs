//! A TCP proxy that can drop answers, or be away.

use std::sync::Arc;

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
}

pub struct Proxy {
    pub address: String,
    mode: watch::Sender<Mode>,
    _task: AbortOnDropHandle<()>,
}

impl Proxy {
    pub fn to(server: &str) -> Self {
        let (server, (mode, modes)) = (Arc::<str>::from(server), watch::channel(Mode::Pass));
        block_on(async {
            let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
            let address = listener.local_addr().unwrap().to_string();
            let task = tokio::spawn(async move {
                while let Ok((client, _)) = listener.accept().await {
                    tokio::spawn(relay(client, server.clone(), modes.clone()));
                }
            });
            Self { address, mode, _task: AbortOnDropHandle::new(task) }
        })
    }

    pub fn set(&self, mode: Mode) {
        self.mode.send_replace(mode);
    }
}

async fn relay(
    mut client: TcpStream,
    server: Arc<str>,
    mut modes: watch::Receiver<Mode>,
) -> std::io::Result<()> {
    let mut server = TcpStream::connect(&*server).await?;
    client.set_nodelay(true)?;
    server.set_nodelay(true)?;
    let ((mut from_client, mut to_client), (mut from_server, mut to_server)) =
        (client.split(), server.split());
    let answers = async {
        let (mut buffer, mut has_dropped) = (vec![0; 65_536], false);
        loop {
            let mode = *modes.borrow_and_update();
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
                    length => to_client.write_all(&buffer[..length]).await?,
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
