//! Which of a node's settings are the whole cluster's, and which changes would lock the sidecars out.

/// The setting that gives each user a database.
pub const PER_USER: (&str, &str) = ("couch_peruser", "enable");

/// The setting by which a node, after 3.5, purges deleted documents by itself.
pub const AUTO_PURGE: (&str, &str) = ("couch_auto_purge_plugin", "deleted_document_ttl");

/// Where a node's setting applies.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Scope {
    /// Every node has the same value.
    Cluster,
    /// The setting names a port, an address or a file of one machine, or its value is kept in the map.
    Machine,
    /// Only the sidecar acts on the setting. A node that was given it would act on its own.
    Sidecar,
}

pub fn scope_of(section: &str, key: &str) -> Scope {
    let is_machines = match section {
        "ssl" | "cluster" | "mem3" => true,
        "chttpd" | "httpd" | "prometheus" => matches!(
            key,
            "port"
                | "bind_address"
                | "backlog"
                | "server_options"
                | "socket_options"
                | "docroot"
                | "additional_port"
        ),
        "couchdb" => {
            key.ends_with("_dir") || matches!(key, "uuid" | "uri_file" | "maintenance_mode" | "single_node")
        }
        "log" => matches!(key, "file" | "writer") || key.starts_with("syslog_"),
        "replicator" => key.ends_with("_file") || key == "password",
        "nouveau" | "dreyfus" => matches!(key, "url" | "name") || key.ends_with("_file"),
        _ => false,
    };
    match (section, key) {
        PER_USER => Scope::Sidecar,
        _ if is_machines => Scope::Machine,
        _ => Scope::Cluster,
    }
}

/// Whether an admin's password is already a hash. Each node hashes a plain password with its own salt.
pub fn is_hashed(password: &str) -> bool {
    ["-pbkdf2-", "-pbkdf2:", "-hashed-"].iter().any(|mark| password.starts_with(mark))
}

/// Whether this change would make the nodes refuse Basic logins, the only kind that the sidecar uses.
pub fn ends_basic_logins(section: &str, key: &str, value: Option<&str>) -> bool {
    (section, key) == ("chttpd", "authentication_handlers")
        && value.is_some_and(|handlers| !handlers.contains("default_authentication_handler"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ports_addresses_and_files_stay_with_their_machine() {
        for (section, key, scope) in [
            ("chttpd", "bind_address", Scope::Machine),
            ("couchdb", "view_index_dir", Scope::Machine),
            ("couchdb", "maintenance_mode", Scope::Machine),
            ("ssl", "cert_file", Scope::Machine),
            ("log", "level", Scope::Cluster),
            ("admins", "port", Scope::Cluster),
            ("couch_peruser", "q", Scope::Cluster),
            ("couch_peruser", "enable", Scope::Sidecar),
        ] {
            assert_eq!(scope_of(section, key), scope, "{section}/{key}");
        }
    }
}
