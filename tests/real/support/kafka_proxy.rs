//! A proxy before one broker that can change its answers, as a stale or an older broker would give them.

use std::sync::Arc;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio_util::task::AbortOnDropHandle;

use super::block_on;

pub const PRODUCE: i16 = 0;
pub const LIST_OFFSETS: i16 = 2;
pub const METADATA: i16 = 3;
pub const JOIN_GROUP: i16 = 11;
pub const SYNC_GROUP: i16 = 14;
pub const API_VERSIONS: i16 = 18;
const SASL_AUTHENTICATE: i16 = 36;

/// Takes the request's API key, and the answer's bytes.
type Change = dyn Fn(i16, &mut [u8]) + Send + Sync;
/// From what a client sends to sign in, to what the broker gets.
type Login = dyn Fn(&str) -> String + Send + Sync;

/// Its connections end when it is dropped.
pub struct KafkaProxy {
    pub address: String,
    _task: AbortOnDropHandle<()>,
}

pub fn find(bytes: &[u8], wanted: &[u8]) -> Option<usize> {
    bytes.windows(wanted.len()).position(|window| window == wanted)
}

/// Replaces the first occurrence, and returns whether there was one.
pub fn replace(bytes: &mut [u8], old: &[u8], new: &[u8]) -> bool {
    find(bytes, old).map(|at| bytes[at..at + old.len()].copy_from_slice(new)).is_some()
}

fn on_the_wire(address: &str) -> Vec<u8> {
    let (host, port) = address.split_once(':').unwrap();
    [host.as_bytes(), &port.parse::<i32>().unwrap().to_be_bytes()].concat()
}

impl KafkaProxy {
    pub fn to(broker: &str, change: impl Fn(i16, &mut [u8]) + Send + Sync + 'static) -> Self {
        Self::start(broker, change, Arc::new(str::to_owned))
    }

    /// For a listener with SASL and no TLS.
    pub fn changing_logins(broker: &str, login: impl Fn(&str) -> String + Send + Sync + 'static) -> Self {
        Self::start(broker, |_, _| {}, Arc::new(login))
    }

    fn start(
        broker: &str,
        change: impl Fn(i16, &mut [u8]) + Send + Sync + 'static,
        login: Arc<Login>,
    ) -> Self {
        let (broker, listener) = (broker.to_owned(), block_on(TcpListener::bind("127.0.0.1:0")).unwrap());
        let address = listener.local_addr().unwrap().to_string();
        let (advertised, own) = (on_the_wire(&broker), on_the_wire(&address));
        let change: Arc<Change> = Arc::new(move |api, answer| {
            while replace(answer, &advertised, &own) {}
            change(api, answer);
        });
        let serve = async move {
            let mut connections = tokio::task::JoinSet::new();
            while let Ok((client, _)) = listener.accept().await {
                connections.spawn(relay(client, broker.clone(), change.clone(), login.clone()));
            }
        };
        Self {
            address,
            _task: AbortOnDropHandle::new(block_on(async { tokio::runtime::Handle::current() }).spawn(serve)),
        }
    }
}

async fn read_frame(from: &mut (impl AsyncRead + Unpin)) -> std::io::Result<Vec<u8>> {
    let mut frame = vec![0; from.read_u32().await? as usize];
    from.read_exact(&mut frame).await?;
    Ok(frame)
}

async fn write_frame(to: &mut (impl AsyncWrite + Unpin), frame: &[u8]) -> std::io::Result<()> {
    to.write_all(&[&(frame.len() as u32).to_be_bytes(), frame].concat()).await
}

/// A broker answers a connection's requests one at a time, so this may too.
async fn relay(
    mut client: TcpStream,
    broker: String,
    change: Arc<Change>,
    login: Arc<Login>,
) -> std::io::Result<()> {
    let mut broker = TcpStream::connect(broker).await?;
    client.set_nodelay(true)?;
    loop {
        let mut request = read_frame(&mut client).await?;
        if request.starts_with(&SASL_AUTHENTICATE.to_be_bytes()) {
            // The header ends with the client's ID, and the body is the login after its length.
            let body = request.split_off(10 + usize::from(request[9]));
            let changed = tokio::task::block_in_place(|| login(std::str::from_utf8(&body[4..]).unwrap()));
            request.extend([&(changed.len() as u32).to_be_bytes(), changed.as_bytes()].concat());
        }
        write_frame(&mut broker, &request).await?;
        let mut answer = read_frame(&mut broker).await?;
        // The correlation ID comes first.
        change(i16::from_be_bytes([request[0], request[1]]), &mut answer[4..]);
        write_frame(&mut client, &answer).await?;
    }
}
