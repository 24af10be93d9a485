//! Gathers what Kafka and Temporal say of a window's records, and has each one's fate decided.

use std::collections::HashSet;

use anyhow::Result;
use futures::{StreamExt, TryStreamExt, stream};
use tokio::task::block_in_place;

use super::histories::{Depth, IDS_IN_A_LIST};
use super::letters::Letters;
use super::sightings::{Names, Seen, Wanted};
use super::verdict::{Facts, Fate, Finding, Sending};
use super::window::{Expected, Line, Window, Workflow};
use super::{Account, Ledger, Share};
use crate::config::Lifetime;
use crate::control::{Control, OrderBook};
use crate::kafka::{Partition, Reader};
use crate::now::CLOCK_SKEW;
use crate::telemetry::now_millis;
use crate::temporal::Executions;
use crate::wire::{CommitMetadata, WorkflowHash};

const HISTORIES_AT_ONCE: usize = 4;

/// What Kafka says of a window's records.
struct Surroundings {
    commits: Vec<Option<(i64, Option<CommitMetadata>)>>,
    names: Names,
    letters: Letters,
    stoppage: Option<&'static str>,
    paused_groups: HashSet<String>,
    now: i64,
}

impl Ledger<'_> {
    pub(super) async fn judge(
        &self,
        window: Window,
        partitions: &[Partition],
        visit: &mut impl FnMut(&Account) -> Result<()>,
    ) -> Result<()> {
        if window.lines.is_empty() {
            return Ok(());
        }
        let around = block_in_place(|| self.surroundings(&window, partitions))?;
        let mut findings: Vec<_> =
            window.lines.iter().map(|line| self.without_history(line, &around)).collect();
        let depth = if self.question.wants_detail { Depth::Stream } else { Depth::Calls };
        self.look(&window, window.workflows.iter().collect(), &around, depth, &mut findings).await?;
        if depth == Depth::Calls {
            let is_unsure = |(_, chosen, _): &(_, usize, _)| {
                findings[*chosen].is_unsure || findings[*chosen].fate == Fate::Missing
            };
            let places: HashSet<_> = window
                .records(&findings)
                .filter(is_unsure)
                .map(|(_, chosen, _)| window.lines[chosen].place)
                .collect();
            let is_doubted =
                |workflow: &&Workflow| window.lines_of(workflow).any(|line| places.contains(&line.place));
            self.look(
                &window,
                window.workflows.iter().filter(is_doubted).collect(),
                &around,
                Depth::Thorough,
                &mut findings,
            )
            .await?;
        }
        for (current, chosen, is_twice) in window.records(&findings) {
            let (line, finding) = (&window.lines[chosen], &findings[chosen]);
            let share = |index: usize| {
                let line = &window.lines[index];
                let Expected::Sent { case, .. } = line.expected else { return None };
                let ends_workflow = self.route.by_case()[case].delivery.ends_workflows();
                Some(Share {
                    workflow_id: &window.workflow_of(line)?.id,
                    fate: findings[index].fate,
                    ends_workflow,
                })
            };
            let partition = &partitions[line.place.0 as usize];
            visit(&Account {
                route: self.name,
                topic: &partition.topic,
                partition: partition.index,
                offset: line.place.1,
                timestamp: line.timestamp,
                fate: if is_twice { Fate::Twice } else { finding.fate },
                reason: if is_twice {
                    "two versions of the rules have each delivered it"
                } else {
                    &finding.reason
                },
                workflow_id: window.workflow_of(line).map(|it| &*it.id),
                run_id: finding.event.as_ref().map(|it| &*it.run_id),
                event_id: finding.event.as_ref().map(|it| it.id).filter(|id| *id > 0),
                batch_id: finding.batch_id.as_deref(),
                is_by_earlier_rules: line.version > 0,
                shares: &Vec::from_iter(current.filter_map(share)),
            })?;
        }
        Ok(())
    }

    fn surroundings(&self, window: &Window, partitions: &[Partition]) -> Result<Surroundings> {
        let (cluster, group) = (self.cluster, &self.consumer_group);
        let reader = Reader::new(&cluster.settings, group)?;
        let parse = |(offset, metadata): (i64, String)| (offset, CommitMetadata::parse_at(offset, &metadata));
        let commits: Vec<_> =
            reader.commits(partitions)?.into_iter().map(|commit| commit.map(parse)).collect();
        let mut names = Names::new(partitions);
        names.epochs = (0..)
            .zip(&commits)
            .filter_map(|(index, it)| Some((it.as_ref()?.1.as_ref()?.epoch.clone(), index)))
            .collect();
        let timestamp_of = |place| {
            window
                .lines
                .binary_search_by_key(&place, |line| line.place)
                .ok()
                .map(|index| window.lines[index].timestamp)
        };
        let topic = self.route.dead_letter_topic(self.name);
        let letters = Letters::read(cluster, &reader, (self.name, topic), &names, timestamp_of)?;
        let orders = OrderBook::read(Control { cluster, topic: &self.config.control_topic, group })?;
        let has_replicas =
            cluster.assigned_partitions(group).is_ok_and(|it| it.is_some_and(|it| !it.is_empty()));
        let stoppage = match (orders.is_route_paused(), has_replicas) {
            (true, _) => Some("the route is paused"),
            (_, false) => Some("no replica is reading the route, or they are rebalancing"),
            _ => None,
        };
        let paused_groups = orders.paused_groups().cloned().collect();
        Ok(Surroundings { commits, names, letters, stoppage, paused_groups, now: now_millis() })
    }

    fn facts<'a>(&self, line: &Line, workflow: Option<&Workflow>, around: &'a Surroundings) -> Facts<'a> {
        let is_paused = workflow.is_some_and(|it| around.paused_groups.contains(&*it.group));
        let is_split = self.rules[line.version].route().split.is_some();
        Facts {
            place: line.place,
            timestamp: line.timestamp,
            commit: around.commits[line.place.0 as usize].as_ref(),
            letter: around.letters.of(line.place, workflow.filter(|_| is_split).map(|it| &*it.id)),
            may_have_had_letter: around.letters.gone_before.is_some_and(|time| line.timestamp <= time),
            start_from: self.route.start_from,
            stoppage: if is_paused { Some("its group is paused") } else { around.stoppage },
            now: around.now,
        }
    }

    fn without_history(&self, line: &Line, around: &Surroundings) -> Finding {
        let facts = || self.facts(line, None, around);
        match &line.expected {
            Expected::Sent { .. } => Fate::Unknown.because("its history was not read"),
            Expected::Refused(why) => facts().of_refused(why),
            Expected::Skipped(why) => facts().dead_letter().unwrap_or_else(|| match line.version {
                0 => Fate::Skipped.because(why.clone()),
                version if line.timestamp <= self.rules[version].replaced_at => {
                    Fate::Skipped.because(format!("under earlier rules, {why}"))
                }
                _ => Fate::Unknown.because("it came as the rules changed, and only the earlier ones skip it"),
            }),
        }
    }

    /// Reads those workflows' histories, and replaces their lines' findings.
    async fn look(
        &self,
        window: &Window,
        mut workflows: Vec<&Workflow>,
        around: &Surroundings,
        depth: Depth,
        findings: &mut [Finding],
    ) -> Result<()> {
        let namespace_of = |workflow: &Workflow| self.histories.namespace_of[workflow.version];
        workflows.sort_by_key(|workflow| namespace_of(workflow));
        let (total, mut done) = (workflows.len(), 0);
        for some in workflows
            .chunk_by(|one, next| namespace_of(one) == namespace_of(next))
            .flat_map(|it| it.chunks(IDS_IN_A_LIST))
        {
            let oldest = some.iter().flat_map(|it| window.lines_of(it)).map(|line| line.timestamp).min();
            // A producer's clock may have been ahead, so the closer look has no limit in time.
            let since = oldest
                .filter(|_| depth == Depth::Calls)
                .unwrap_or(0)
                .min(around.now)
                .saturating_sub(CLOCK_SKEW);
            let list = async |of| {
                let ids: Vec<_> = some.iter().filter(|it| self.has(it, of)).map(|it| &*it.id).collect();
                self.histories.namespaces[namespace_of(some[0])].list(of, &ids, since).await
            };
            let runs = [list(Executions::Workflows).await?, list(Executions::Activities).await?];
            let looks = some.iter().map(async |workflow| {
                let run_ids =
                    runs.each_ref().map(|runs| runs.get(&*workflow.id).cloned().unwrap_or_default());
                anyhow::Ok((workflow, self.look_at(window, workflow, run_ids, around, depth).await?))
            });
            let mut looks = stream::iter(looks).buffer_unordered(HISTORIES_AT_ONCE);
            while let Some((workflow, found)) = looks.try_next().await? {
                workflow
                    .lines
                    .iter()
                    .zip(found)
                    .for_each(|(index, finding)| findings[*index as usize] = finding);
                done += 1;
                self.progress.set_message(format!("({done} of their {total} workflows read)"));
            }
        }
        self.progress.set_message("");
        Ok(())
    }

    /// Whether its rules send to those.
    fn has(&self, workflow: &Workflow, executions: Executions) -> bool {
        let cases = self.rules[workflow.version].route().by_case();
        cases.iter().any(|case| Executions::of(case.delivery) == executions)
    }

    async fn look_at(
        &self,
        window: &Window,
        workflow: &Workflow,
        [run_ids, activity_run_ids]: [Vec<String>; 2],
        around: &Surroundings,
        depth: Depth,
    ) -> Result<Vec<Finding>> {
        let namespace = &self.histories.namespaces[self.histories.namespace_of[workflow.version]];
        let (route, hash) = (self.rules[workflow.version].route(), WorkflowHash::of(&workflow.id));
        let sending = |line: &Line| {
            let Expected::Sent { case, is_flush, resend_key, .. } = line.expected else { return None };
            Some(Sending {
                route,
                case: &route.by_case()[case],
                workflow: hash,
                is_flush,
                resend_key,
                retention: namespace.retention,
            })
        };
        let wanted = Wanted {
            names: &around.names,
            letters: &around.letters,
            timestamps: window.lines_of(workflow).map(|line| (line.place, line.timestamp)).collect(),
            resend_keys: window.lines_of(workflow).filter_map(|line| sending(line)?.resend_key).collect(),
        };
        let mut seen = match self.has(workflow, Executions::Workflows) {
            true => namespace.read(&workflow.id, run_ids.clone(), &wanted, depth).await?,
            false => Seen::default(),
        };
        if depth == Depth::Calls && seen.needs_batches() {
            seen = namespace.read(&workflow.id, run_ids, &wanted, Depth::Thorough).await?;
        }
        if self.has(workflow, Executions::Activities) {
            namespace.read_activities(&workflow.id, &activity_run_ids, &mut seen, &wanted, depth).await?;
            if route.accumulator.lifetime == Lifetime::Window {
                seen.note_quiet(route.accumulator.inactivity.as_millis() as i64, &wanted);
            }
        }
        let judge = |line| Some(sending(line)?.judge(&self.facts(line, Some(workflow), around), &seen));
        Ok(window.lines_of(workflow).filter_map(judge).collect())
    }
}
