//! What works on the old server and would not in the cluster, and bringing its settings over.

use sectional_cluster::client::{Config, Endpoint, Setting};
use sectional_cluster::json;

use crate::transfer::destination::Destination;

/// Which indexes and functions of a design document the cluster may not run.
pub fn of_design(id: &str, design: &[u8]) -> Vec<String> {
    let mut notes = Vec::new();
    for (field, kind) in [("nouveau", "search"), ("indexes", "search"), ("st_indexes", "geospatial")] {
        for (name, _) in json::fields(json::field(design, field).unwrap_or_default()) {
            let name = json::text(name).unwrap_or_default();
            notes.push(format!(
                "the {kind} index {name} of {id} will not answer: the cluster has no such indexes"
            ));
        }
    }
    match json::text_field(design, "language").map(|language| language.to_lowercase()).as_deref() {
        None | Some("javascript" | "query") => {}
        Some(language) => notes.push(format!(
            "{id} is in {language}: its functions fail unless every node has a query server for that"
        )),
    }
    notes
}

/// The settings in which the cluster differs from the old server.
#[derive(Default)]
pub struct Differences {
    theirs: Config,
    ours: Config,
    left: Vec<Setting>,
    notes: Vec<String>,
}

impl Differences {
    pub async fn between(source: &Endpoint, cluster: &Destination) -> Differences {
        let read = |root: &Endpoint| root.get(Config::PATH).parse::<Config>();
        match tokio::try_join!(read(source), read(&cluster.edge.0)) {
            Ok((theirs, ours)) => {
                Differences { left: theirs.differences(&ours), theirs, ours, notes: Vec::new() }
            }
            Err(fault) => {
                let note =
                    format!("The settings, the admins and the cookie secret cannot be compared: {fault}");
                Differences { notes: vec![note], ..Differences::default() }
            }
        }
    }

    /// The value to give the cluster, or else why `--settings` leaves it.
    fn value_for(&self, setting: &Setting) -> Result<&str, &'static str> {
        let Setting { section, key } = setting;
        match self.theirs.get(section, key) {
            None => Err("is set only in the cluster"),
            Some(_) if setting.is_only_in_files() => {
                Err("is another in the cluster. Set it in each node's file, and restart that")
            }
            Some(_) if *section == "admins" && self.ours.get(section, key).is_some() => Err(
                "has another hash in the cluster, so this admin must log in again, with the cluster's password",
            ),
            Some(value) => Ok(value),
        }
    }

    async fn bring(&mut self, cluster: &Destination, is_due: impl Fn(&Setting) -> bool) {
        for setting in std::mem::take(&mut self.left) {
            let Some(value) = self.value_for(&setting).ok().filter(|_| is_due(&setting)) else {
                self.left.push(setting);
                continue;
            };
            self.notes.push(match cluster.set(setting.section, &setting.key, value).await {
                Ok(()) => format!("{setting} was brought over."),
                Err(error) => format!("{setting} cannot be brought over: {error}"),
            });
        }
    }

    /// Brings those that the documents may need, such as limits on their size.
    pub async fn bring_early(&mut self, cluster: &Destination) {
        self.bring(cluster, |setting| (setting.section, setting.key.as_str()) != ("couch_peruser", "enable"))
            .await;
    }

    /// Switches `couch_peruser` on. Any earlier it would make the users' databases before they are imported.
    pub async fn bring_late(&mut self, cluster: &Destination) {
        self.bring(cluster, |_| true).await;
    }

    pub fn notes(&self) -> Vec<String> {
        let note = |setting: &Setting| match (self.value_for(setting), setting.section, setting.key.as_str())
        {
            (Err(_), "admins", name) if self.theirs.get("admins", name).is_none() => None,
            (Err(why), ..) => Some(format!("{setting} {why}.")),
            (_, "admins", name) => {
                Some(format!("The admin {name} is missing in the cluster. --settings brings it over."))
            }
            (_, "chttpd_auth", "secret") => Some(format!(
                "{setting} is another in the cluster, so every session cookie will end. --settings brings it over."
            )),
            _ => Some(format!("{setting} is not as on the old server. --settings brings it over.")),
        };
        self.notes.iter().cloned().chain(self.left.iter().filter_map(note)).collect()
    }
}
