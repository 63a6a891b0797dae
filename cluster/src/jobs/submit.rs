//! What an operator asks for: starting and cancelling jobs, and adding nodes.

use sectional_core::{DbName, Map, Node, NodeId, Refusal};

use super::handle::Jobs;
use super::plan::{self, Order, Plan};
use crate::nodes::couch::{Endpoint, Health, Server};
use crate::nodes::probe;
use crate::protocol::job::{FORMAT, Goal, Job, Limits, State};
use crate::record::catalogue::AdmitError;
use crate::record::node_config::{self, Aligned};

/// Finished jobs that stay listed.
const HISTORY: usize = 20;

impl Jobs {
    /// Plans an order, and unless it is a dry run or there is nothing to do, starts it as a job.
    pub async fn submit(
        &self,
        order: &Order,
        limits: Limits,
        dry_run: bool,
    ) -> Result<(Plan, Option<String>), Refusal> {
        if !(1..=64).contains(&limits.concurrency) || limits.rate == Some(0) {
            return Err(Refusal::bad_request("concurrency must be from 1 to 64, and rate at least 1."));
        }
        if limits.max_hold_ms.is_some_and(|hold| !(1..=10_000).contains(&hold)) {
            return Err(Refusal::bad_request("The longest hold must be from 1 to 10,000 ms."));
        }
        let topology = self.catalogue.nodes.topology();
        let inventory = self.inventory(&topology, order.db()).await?;
        let plan = plan::plan(&topology.map, &inventory, order)?;
        if let Order::Replace { node, url } = order {
            check_no_overlap(&topology.map, &plan.goal)?;
            self.check_new_node(node, &Node { url: url.clone(), zone: None }, !dry_run).await?;
        }
        check_no_overlap(&topology.map, &plan.goal)?;
        if dry_run || plan.goal == Goal::default() {
            return Ok((plan, None));
        }
        let job = Job {
            format: FORMAT,
            id: crate::process::random::random_uuid()[..8].into(),
            title: plan.title.clone(),
            subject: order.db().cloned(),
            state: State::Queued,
            created: self.host.unix_millis(),
            limits,
            goal: plan.goal.clone(),
            step: None,
            more_steps: Vec::new(),
            documents: plan.changes.iter().map(|change| change.documents).sum(),
            ending: None,
            error: None,
        };
        let enlist = |map: &mut Map| {
            check_no_overlap(map, &job.goal)?;
            let same = |db: &DbName| {
                let shape = inventory.get(db).and_then(|stock| stock.shape);
                map.layout(db, shape) == topology.map.layout(db, shape)
            };
            let has_other_groups = job.goal.is_cluster_wide() && map.groups != topology.map.groups;
            if !job.goal.databases.keys().all(same) || map.default != topology.map.default || has_other_groups
            {
                return Err(Refusal::new(
                    409,
                    "conflict",
                    "The map changed while the job was planned. Try again.",
                ));
            }
            let over: Vec<String> =
                Job::all(map).into_iter().filter(|job| job.state.is_over()).map(|job| job.id).collect();
            map.jobs
                .retain(|job| !over[..over.len().saturating_sub(HISTORY)].iter().any(|id| job["id"] == **id));
            job.clone().store(map);
            Ok(())
        };
        self.catalogue.change_map(enlist).await?;
        Ok((plan, Some(job.id)))
    }

    /// Cancels a job. A step that has switched is finished first, and any other step is undone.
    pub async fn cancel(&self, id: &str) -> Result<(), Refusal> {
        let edit = |map: &mut Map| {
            let mut job = Job::find(map, id)?;
            if job.state.is_over() {
                return Err(Refusal::new(409, "conflict", format!("The job is already {}.", job.state)));
            }
            job.ending.get_or_insert(State::Cancelled);
            job.turn_back(map);
            job.store(map);
            Ok(())
        };
        self.catalogue.change_map(edit).await
    }

    /// Refuses a server that does not answer or does not fit. With `joins`, it is given its name and the cluster's settings.
    async fn check_new_node(&self, name: &NodeId, node: &Node, joins: bool) -> Result<Aligned, Refusal> {
        let unfit = |cause: &dyn std::fmt::Display| {
            Refusal::bad_request(format!("Node {name} at {}: {cause}", node.url))
        };
        let nodes = &self.catalogue.nodes;
        let server = Server::new(nodes.http.clone(), node.url.to_string(), Some(Health::default()));
        let welcome = probe::welcome(nodes, &server).await.map_err(|fault| unfit(&fault))?;
        server.health.iter().for_each(|health| health.identify(&welcome.0));
        probe::check_kind(nodes, welcome).map_err(|misfit| unfit(&misfit))?;
        if !joins {
            return Ok(Aligned::default());
        }
        self.catalogue.admit(name, &server).await.map_err(|error: AdmitError| unfit(&error))?;
        let root = Endpoint::root(server, nodes.login.clone());
        node_config::align(&self.catalogue, name, &root).await.map_err(|fault| unfit(&fault))
    }

    /// Adds a node that answers and fits. It holds no shard until something is moved there.
    pub async fn add_node(&self, name: &NodeId, node: Node) -> Result<Aligned, Refusal> {
        let add = |map: &mut Map| match map.nodes.insert(name.clone(), node.clone()) {
            Some(old) if old != node => {
                Err(Refusal::new(409, "conflict", format!("There is already a node {name}.")))
            }
            _ => Ok(()),
        };
        let mut planned = self.catalogue.nodes.topology().map.clone();
        add(&mut planned)?;
        planned.checked().map_err(|error| Refusal::bad_request(error.to_string()))?;
        let aligned = self.check_new_node(name, &node, true).await?;
        self.catalogue.change_map(add).await.map(|()| aligned)
    }
}

fn check_no_overlap(map: &Map, goal: &Goal) -> Result<(), Refusal> {
    let overlaps = |job: &Job| {
        job.goal.is_cluster_wide()
            || goal.is_cluster_wide()
            || goal.databases.keys().any(|db| job.touches(db))
    };
    match Job::all(map).iter().find(|job| !job.state.is_over() && overlaps(job)) {
        Some(job) => Err(Refusal::new(
            409,
            "conflict",
            format!("Job {} ({}) overlaps with this one. Wait for it, or cancel it.", job.id, job.title),
        )),
        None => Ok(()),
    }
}
