//! Where the replicas are, and what their pages say that the servers cannot.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use anyhow::{Result, ensure};
use futures::{StreamExt, stream};
use reqwest::{Client, Url};
use serde::{Deserialize, Serialize};

use super::groups::Groups;
use crate::kafka::Member;
use crate::telemetry::concerns::{Concern, Level};

const PATIENCE: Duration = Duration::from_secs(3);
const PAGES_AT_ONCE: usize = 32;
const MAX_PAGE_BYTES: usize = 16 << 20;

/// Kafka names a member's host, and not its process.
#[derive(Default, Serialize)]
pub struct Host {
    pub address: String,
    /// The most members that it has in one group.
    pub replicas: usize,
    pub partitions: usize,
    pub shards: usize,
}

#[derive(Serialize)]
pub struct Page {
    pub url: String,
    #[serde(flatten)]
    pub shown: Option<Shown>,
    /// Why it could not be read.
    pub error: Option<String>,
    /// By the user. One that was only guessed may not be there to reach.
    #[serde(skip)]
    is_named: bool,
}

#[derive(Deserialize, Serialize)]
pub struct Shown {
    pub version: String,
    pub unready: Vec<String>,
    /// An earlier release has none.
    pub concerns: Option<Vec<Concern>>,
}

impl Page {
    pub fn concerns(&self) -> Vec<Concern> {
        let unread = self.error.iter().filter(|_| self.is_named).map(|why| {
            Concern::new(
                Level::Problem,
                &self.url,
                "no_answer",
                format_args!("the page cannot be read: {why}"),
            )
        });
        unread.chain(self.shown.iter().flat_map(|shown| shown.concerns.iter().flatten().cloned())).collect()
    }
}

pub fn hosts(groups: &Groups) -> Vec<Host> {
    let mut hosts = BTreeMap::<String, Host>::new();
    let mut add = |members: &[Member], count: fn(&mut Host) -> &mut usize| {
        for member in members {
            let host = hosts.entry(member.host.clone()).or_default();
            host.address.clone_from(&member.host);
            host.replicas = host.replicas.max(members.iter().filter(|it| it.host == member.host).count());
            *count(host) += member.partitions;
        }
    };
    groups
        .routes
        .iter()
        .flat_map(|it| &it.figures)
        .for_each(|it| add(&it.replicas, |host| &mut host.partitions));
    groups
        .mirrors
        .iter()
        .flat_map(|it| &it.figures)
        .for_each(|it| add(&it.replicas, |host| &mut host.shards));
    hosts.into_values().collect()
}

/// Where `http.listen` puts the pages of these hosts. One that is bound to an address is at that address alone.
fn likely_pages(listen: &str, hosts: &[Host]) -> Vec<SocketAddr> {
    match listen.parse::<SocketAddr>() {
        Ok(listen) if listen.port() == 0 || hosts.is_empty() => Vec::new(),
        Ok(listen) if listen.ip().is_unspecified() => {
            let addresses = hosts.iter().filter_map(|host| host.address.parse::<IpAddr>().ok());
            addresses.map(|ip| (ip, listen.port()).into()).collect()
        }
        other => other.into_iter().collect(),
    }
}

/// Those that are `named`, or else the likely ones.
pub async fn read_pages(listen: &str, hosts: &[Host], named: &[Url]) -> Result<Vec<Page>> {
    let mut urls = BTreeSet::from_iter(named.iter().map(|url| url.as_str().trim_end_matches('/').to_owned()));
    if urls.is_empty() {
        urls.extend(likely_pages(listen, hosts).iter().map(|address| format!("http://{address}")));
    }
    let client =
        Client::builder().no_proxy().redirect(reqwest::redirect::Policy::none()).timeout(PATIENCE).build()?;
    let pages = stream::iter(urls).map(async |url| {
        let shown = read_page(&client, &url).await;
        let error = shown.as_ref().err().map(|error| error.root_cause().to_string());
        Page { url: without_user(url), shown: shown.ok(), error, is_named: !named.is_empty() }
    });
    Ok(pages.buffered(PAGES_AT_ONCE).collect().await)
}

/// A proxy before the page may need a password.
fn without_user(url: String) -> String {
    match (url.split_once("://"), url.rsplit_once('@')) {
        (Some((scheme, _)), Some((_, place))) => format!("{scheme}://{place}"),
        _ => url,
    }
}

async fn read_page(client: &Client, url: &str) -> Result<Shown> {
    let mut response =
        client.get(format!("{url}/status.json")).send().await.map_err(reqwest::Error::without_url)?;
    ensure!(response.status().is_success(), "it answers {}", response.status());
    let mut body = Vec::new();
    while let Some(chunk) = response.chunk().await.map_err(reqwest::Error::without_url)? {
        body.extend(chunk);
        ensure!(body.len() <= MAX_PAGE_BYTES, "its answer is too long");
    }
    Ok(serde_json::from_slice(&body)?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn another_hosts_page_is_looked_for_only_where_it_listens_to_other_hosts() {
        let hosts =
            ["192.0.2.1", "2001:db8::1", "a name"].map(|it| Host { address: it.into(), ..Host::default() });
        let pages = |listen| Vec::from_iter(likely_pages(listen, &hosts).iter().map(SocketAddr::to_string));
        assert_eq!(pages("0.0.0.0:9464"), ["192.0.2.1:9464", "[2001:db8::1]:9464"]);
        assert_eq!(pages("127.0.0.1:9464"), ["127.0.0.1:9464"]);
        assert!(pages("0.0.0.0:0").is_empty());
    }
}
