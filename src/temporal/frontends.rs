//! One channel for each address of Temporal's name, taken in turn. A headless Service has one for each frontend.

use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use hyper_util::rt::TokioIo;
use tonic::transport::{Channel, Endpoint, Uri};

use super::Waking;
use super::socket::Socket;
use crate::telemetry::lock;

const LOOKUP_INTERVAL: Duration = Duration::from_secs(10);
const MAX_CHANNELS: usize = 32;

#[derive(Default)]
struct Pool {
    /// Each prefers its address, and takes another while that one is down. Before the first lookup, one has none.
    channels: Vec<(Option<SocketAddr>, Channel)>,
    /// Where they are guarded: they serve only while this lasts.
    waking: Option<Waking>,
    looked_up_at: Option<Instant>,
    turn: usize,
}

#[derive(Clone)]
pub struct Frontends {
    endpoint: Endpoint,
    pool: Arc<Mutex<Pool>>,
}

/// In a random order, so that replicas do not all choose alike.
async fn addresses(uri: &Uri) -> io::Result<Vec<SocketAddr>> {
    let host = uri.host().unwrap_or_default().trim_matches(['[', ']']);
    let port = uri.port_u16().unwrap_or(if uri.scheme_str() == Some("https") { 443 } else { 80 });
    let mut addresses: Vec<_> = tokio::net::lookup_host((host, port)).await?.collect();
    addresses.sort();
    addresses.dedup();
    fastrand::shuffle(&mut addresses);
    Ok(addresses)
}

impl Frontends {
    pub fn new(endpoint: Endpoint) -> Self {
        Self { endpoint, pool: Arc::default() }
    }

    /// The same frontends, over connections of its own.
    pub fn another(&self) -> Self {
        Self::new(self.endpoint.clone())
    }

    /// With a `waking`, the channel is guarded. All of one pool's callers give one, or none does.
    pub fn next(&self, waking: Option<Waking>) -> Channel {
        let mut pool = lock(&self.pool);
        if pool.channels.is_empty() || pool.waking != waking {
            *pool = Pool { channels: vec![(None, self.channel(None, waking))], waking, ..Pool::default() };
        }
        if pool.looked_up_at.is_none_or(|at| at.elapsed() > LOOKUP_INTERVAL) {
            pool.looked_up_at = Some(Instant::now());
            tokio::spawn(self.clone().look_up());
        }
        pool.turn = (pool.turn + 1) % pool.channels.len();
        pool.channels[pool.turn].1.clone()
    }

    /// A lookup that fails changes nothing. The next connection reports it.
    async fn look_up(self) {
        let found = addresses(self.endpoint.uri()).await.unwrap_or_default();
        let mut pool = lock(&self.pool);
        let is_served = found.len() == 1 && matches!(pool.channels[..], [(None, _)]);
        if found.is_empty() || is_served {
            return;
        }
        pool.channels.retain(|(address, _)| address.is_some_and(|address| found.contains(&address)));
        for address in found.into_iter().map(Some) {
            if pool.channels.len() < MAX_CHANNELS && pool.channels.iter().all(|(known, _)| *known != address)
            {
                let channel = self.channel(address, pool.waking);
                pool.channels.push((address, channel));
            }
        }
    }

    fn channel(&self, preferred: Option<SocketAddr>, waking: Option<Waking>) -> Channel {
        self.endpoint.connect_with_connector_lazy(tower::service_fn(move |uri: Uri| async move {
            let mut addresses = addresses(&uri).await?;
            addresses.sort_by_key(|address| Some(*address) != preferred);
            Socket::connect(&addresses, waking).await.map(TokioIo::new)
        }))
    }
}
