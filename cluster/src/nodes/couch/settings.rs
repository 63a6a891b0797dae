//! The settings of a node that change what Sectional sends to it, or answers in its place.

use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use sectional_core::cors::{Cors, Rule};
use sectional_core::forwarded::Forwarded;
use sectional_core::host_state::StateFile;
use serde::Deserialize;

use super::own_login::Lockout;

/// A node's reply to `GET /_node/_local/_config`. It lists only the values that are set.
#[derive(Debug, Clone, Default, Deserialize)]
pub struct Config(pub BTreeMap<String, BTreeMap<String, String>>);

impl Config {
    /// Where a server has them.
    pub const PATH: &str = "/_node/_local/_config";

    /// A value, trimmed. Like CouchDB, this falls back from `chttpd` to the older section `httpd`, and from
    /// `chttpd_auth` to `couch_httpd_auth`.
    pub fn get(&self, section: &str, key: &str) -> Option<&str> {
        let older = match section {
            "chttpd" => "httpd",
            "chttpd_auth" => "couch_httpd_auth",
            other => other,
        };
        [section, older].iter().find_map(|section| self.0.get(*section)?.get(key)).map(|value| value.trim())
    }

    /// A value exactly as it is stored, with no look at older sections.
    pub fn exact(&self, section: &str, key: &str) -> Option<&str> {
        self.0.get(section)?.get(key).map(String::as_str)
    }

    /// Sets a value, or with `None` removes it.
    pub fn set(&mut self, section: &str, key: &str, value: Option<&str>) {
        let values = self.0.entry(section.into()).or_default();
        match value {
            Some(value) => values.insert(key.into(), value.into()),
            None => values.remove(key),
        };
        self.0.retain(|_, values| !values.is_empty());
    }

    /// Whether a value is `true`.
    pub fn is_on(&self, section: &str, key: &str) -> bool {
        self.get(section, key) == Some("true")
    }

    /// A value as a number. Anything else, such as `infinity`, gives `None`.
    pub fn number(&self, section: &str, key: &str) -> Option<u64> {
        self.get(section, key)?.parse().ok()
    }

    fn login_headers(&self) -> Option<Vec<String>> {
        let is_shipped = |word: &str| {
            let kind = word.strip_suffix("_authentication_handler");
            matches!(word, "" | "chttpd_auth" | "couch_httpd_auth")
                || matches!(kind, Some("cookie" | "default" | "jwt" | "proxy"))
        };
        let handlers = self.get("chttpd", "authentication_handlers").unwrap_or_default();
        let of_proxy = ["username", "roles", "token"].map(|part| {
            match self.get("chttpd_auth", &format!("x_auth_{part}")) {
                Some(name) => name.to_lowercase(),
                None => format!("x-auth-couchdb-{part}"),
            }
        });
        let all = ["authorization", "cookie"].map(String::from).into_iter().chain(of_proxy);
        handlers.split(['{', '}', ',', ' ']).all(is_shipped).then(|| all.collect())
    }

    fn max_connections(&self) -> Option<usize> {
        let options = self.get("chttpd", "server_options")?.replace(' ', "");
        options.split_once("{max,")?.1.split_once('}')?.0.parse().ok()
    }

    fn cors(&self) -> Cors {
        let rule = |section: &str| {
            let get = |key| self.get(section, key).or(self.get("cors", key)).unwrap_or_default();
            let mut rule = Rule::default();
            rule.origins.extend(get("origins").split(',').map(str::trim).map(String::from));
            rule.origins.retain(|origin| !origin.is_empty());
            rule.credentials = get("credentials") == "true";
            rule
        };
        if !self.is_on("chttpd", "enable_cors") {
            return Cors::default();
        }
        let by_host = self.0.keys().filter_map(|name| Some((name.strip_prefix("cors:")?.into(), rule(name))));
        Cors(by_host.chain([(String::new(), rule("cors"))]).collect())
    }
}

/// A node's settings. `Default` gives CouchDB's own defaults.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct NodeSettings {
    /// The lower of `query_limit` and `partition_query_limit`. Only a node can say which one holds
    /// for a listing, since that differs by version.
    pub row_limit: Option<u64>,
    /// `query_limit`, which also ends Mango's scan of an index.
    pub scan_limit: Option<u64>,
    /// `max_http_request_size`, in bytes. The default is 4 GiB.
    pub request_size: u64,
    /// `max_document_size`, in bytes. The default is 8,000,000.
    pub document_size: u64,
    /// `max_document_id_length`. By default there is no limit.
    pub id_length: u64,
    /// `max_db_number_for_dbs_info_req`: the most databases in one `_dbs_info`. The default is 100.
    pub dbs_info_keys: u64,
    /// `max_dbs_open`: the most databases that the node keeps open. The default is 500.
    pub open_databases: u64,
    /// The most documents in one purge.
    pub purge_documents: u64,
    /// The most revisions in one purge.
    pub purge_revisions: u64,
    /// The longest that an idle feed waits.
    pub changes_timeout: Duration,
    /// `os_process_timeout`: how long a design document's function may run. The default is 5 s.
    pub script_timeout: Duration,
    /// Whether a reduce must shrink its input.
    pub limits_reduces: bool,
    /// `reduce_limit_threshold`: how long a reduce's result may be in any case. The default is 5,000 bytes.
    pub reduce_threshold: u64,
    /// `reduce_limit_ratio`: how many times shorter than its input a longer result must be. The default is 2.
    pub reduce_ratio: f64,
    /// Mango's `index_scan_warning_threshold`. Zero turns the warning off.
    pub scan_warning: u64,
    /// Whether `/` needs a login.
    pub requires_login: bool,
    /// Whether `/_up` needs one too.
    pub requires_login_for_up: bool,
    /// The `WWW-Authenticate` header of a 401.
    pub challenge: Option<String>,
    /// How long a session cookie lasts.
    pub cookie_timeout: Duration,
    /// `authentication_redirect`: where a browser is sent to log in. The default is `/_utils/session.html`.
    pub login_page: String,
    /// How failed logins lock an account, in the versions that can.
    pub(crate) lockout: Option<Lockout>,
    /// The headers that a login is read from, in lower case, unless the node has a handler that CouchDB does not ship.
    pub login_headers: Option<Vec<String>>,
    /// The `max` of `server_options`.
    pub max_connections: Option<usize>,
    /// `allow_jsonp`.
    pub allows_jsonp: bool,
    /// Whether a `+` in a path stands for itself.
    pub keeps_plus: bool,
    /// `enable_xframe_options`.
    pub restricts_frames: bool,
    /// The CORS rules.
    pub cors: Cors,
    /// The headers from which a `Location` is made.
    pub forwarded: Forwarded,
    /// `authentication_db`: the database of users. The default is `_users`.
    pub users_db: String,
    /// `users_db_suffix`. A node gives the rules of `_users` to each database whose name has that last part.
    pub users_suffix: String,
    /// If the node's own `couch_peruser` is on, how the names of users' databases begin.
    pub per_user_prefix: Option<String>,
    /// The keys of `[vhosts]`.
    pub virtual_hosts: Vec<String>,
    /// The names in `[admins]`.
    pub admins: Vec<String>,
    /// The `Content-Security-Policy` of what `_show`, `_update` and `_list` functions answer.
    pub function_policy: Option<String>,
    /// `scrub_json_request`: whether functions are shown requests without their logins, in the versions that
    /// have the setting. It is on by default.
    pub hides_logins: bool,
    /// `secure_rewrites`.
    pub has_secure_rewrites: bool,
    /// `rewrite_limit`.
    pub rewrite_limit: u64,
    /// How much of a document's history a function is shown.
    pub function_revs: u64,
    /// `[uuids] algorithm`.
    pub uuid_algorithm: String,
    /// `[uuids] utc_id_suffix`.
    pub uuid_suffix: String,
    /// The keys of `[couch_peruser]` and their values.
    pub(crate) per_user: BTreeMap<String, String>,
    /// `[sectional] exporter_port`: where Prometheus's node exporter listens on the node's machine.
    pub(crate) exporter_port: Option<String>,
    /// `[sectional] data_dir`, or else `database_dir`.
    pub(crate) data_dir: String,
    /// A hash of all the node's settings, by which a change of any of them is noticed.
    pub digest: u32,
}

impl NodeSettings {
    /// CouchDB's defaults, made once and shared.
    pub(crate) fn usual() -> Arc<NodeSettings> {
        static USUAL: LazyLock<Arc<NodeSettings>> = LazyLock::new(Arc::default);
        USUAL.clone()
    }

    /// Whether one server would hash the passwords in a database of this name and hide its documents, and the
    /// nodes would not. They go by the end of a name, and a copy's name ends in its range.
    pub fn is_nested_users(&self, db: &sectional_core::DbName) -> bool {
        let last = db.rsplit('/').next().unwrap_or_default();
        !db.is_system() && db.as_str() != self.users_db && (last == "_users" || last == self.users_suffix)
    }

    /// What nginx's workers must know of these settings.
    pub(crate) fn for_nginx(&self) -> StateFile {
        StateFile {
            cors: self.cors.clone(),
            forwarded: self.forwarded.clone(),
            keeps_plus: self.keeps_plus,
            has_virtual_hosts: !self.virtual_hosts.is_empty(),
            ..StateFile::default()
        }
    }

    pub(crate) fn of(config: &Config) -> NodeSettings {
        let number = |section, key, default| config.number(section, key).unwrap_or(default);
        let millis =
            |section, key, default| Duration::from_millis(number(section, key, default).min(1 << 32));
        let text = |section, key, default: &str| config.get(section, key).unwrap_or(default).to_string();
        let row_limits = ["query_limit", "partition_query_limit"];
        let (for_all, but_for_up) = (
            config.is_on("chttpd", "require_valid_user"),
            config.is_on("chttpd", "require_valid_user_except_for_up"),
        );
        let challenge =
            config.get("chttpd", "WWW-Authenticate").or(for_all.then_some("Basic realm=\"server\""));
        NodeSettings {
            row_limit: row_limits.iter().filter_map(|key| config.number("query_server_config", key)).min(),
            scan_limit: config.number("query_server_config", "query_limit"),
            request_size: number("chttpd", "max_http_request_size", 4 << 30),
            document_size: number("couchdb", "max_document_size", 8_000_000),
            id_length: number("couchdb", "max_document_id_length", u64::MAX),
            dbs_info_keys: number("chttpd", "max_db_number_for_dbs_info_req", 100),
            open_databases: number("couchdb", "max_dbs_open", 500),
            purge_documents: number("purge", "max_document_id_number", 100).clamp(1, 100),
            purge_revisions: number("purge", "max_revisions_number", 1000).clamp(1, 1000),
            changes_timeout: millis("chttpd", "changes_timeout", 60_000),
            script_timeout: millis("couchdb", "os_process_timeout", 5000),
            limits_reduces: !matches!(
                config.get("query_server_config", "reduce_limit"),
                Some("false" | "log")
            ),
            reduce_threshold: number("query_server_config", "reduce_limit_threshold", 5000),
            reduce_ratio: text("query_server_config", "reduce_limit_ratio", "").parse().unwrap_or(2.0),
            scan_warning: number("mango", "index_scan_warning_threshold", 10),
            requires_login: for_all || but_for_up,
            requires_login_for_up: for_all && !but_for_up,
            challenge: challenge.map(String::from),
            cookie_timeout: Duration::from_secs(number("chttpd_auth", "timeout", 600)),
            login_page: text("chttpd_auth", "authentication_redirect", "/_utils/session.html"),
            lockout: (!matches!(config.get("chttpd_auth_lockout", "mode"), Some("off" | "warn"))).then(
                || Lockout {
                    failures: number("chttpd_auth_lockout", "threshold", 5).try_into().unwrap_or(u32::MAX),
                    within: millis("chttpd_auth_lockout", "max_lifetime", 300_000),
                },
            ),
            login_headers: config.login_headers(),
            max_connections: config.max_connections(),
            allows_jsonp: config.is_on("chttpd", "allow_jsonp"),
            keeps_plus: config.get("chttpd", "decode_plus_to_space") == Some("false"),
            restricts_frames: config.is_on("chttpd", "enable_xframe_options"),
            cors: config.cors(),
            forwarded: Forwarded {
                host: text("chttpd", "x_forwarded_host", "x-forwarded-host").to_lowercase(),
                proto: text("chttpd", "x_forwarded_proto", "x-forwarded-proto").to_lowercase(),
                ssl: text("chttpd", "x_forwarded_ssl", "x-forwarded-ssl").to_lowercase(),
            },
            // The older section's key of this name is another setting, for a node's private port.
            users_db: config.exact("chttpd_auth", "authentication_db").unwrap_or("_users").trim().into(),
            users_suffix: text("couchdb", "users_db_suffix", "_users"),
            per_user_prefix: config
                .is_on("couch_peruser", "enable")
                .then(|| text("couch_peruser", "database_prefix", "userdb-")),
            virtual_hosts: config.0.get("vhosts").into_iter().flat_map(BTreeMap::keys).cloned().collect(),
            admins: config.0.get("admins").into_iter().flat_map(BTreeMap::keys).cloned().collect(),
            function_policy: (config.get("csp", "showlist_enable") != Some("false"))
                .then(|| text("csp", "showlist_header_value", "sandbox")),
            hides_logins: config.get("chttpd", "scrub_json_request") != Some("false"),
            has_secure_rewrites: config.get("chttpd", "secure_rewrites") != Some("false"),
            rewrite_limit: number("chttpd", "rewrite_limit", 100).min(1000),
            function_revs: number("query_server_config", "revs_limit", 20),
            uuid_algorithm: text("uuids", "algorithm", "sequential"),
            uuid_suffix: text("uuids", "utc_id_suffix", ""),
            per_user: config.0.get("couch_peruser").cloned().unwrap_or_default(),
            exporter_port: config.get("sectional", "exporter_port").map(String::from),
            data_dir: text("sectional", "data_dir", &text("couchdb", "database_dir", "")),
            digest: sectional_core::hash(&format!("{:?}", config.0)),
        }
    }
}

impl Default for NodeSettings {
    fn default() -> NodeSettings {
        NodeSettings::of(&Config::default())
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn the_headers_of_a_login_are_known_only_for_couchdbs_own_handlers() {
        let of = |handlers: &str| {
            let chttpd =
                json!({ "authentication_handlers": handlers, "server_options": "[{a, 1}, {max, 128}]" });
            let config = json!({ "chttpd": chttpd, "chttpd_auth": { "x_auth_username": "X-Who" } });
            NodeSettings::of(&serde_json::from_value(config).unwrap())
        };
        let usual =
            of("{chttpd_auth, proxy_authentication_handler}, {chttpd_auth,default_authentication_handler}");
        assert!(usual.login_headers.unwrap().contains(&"x-who".into()) && usual.max_connections == Some(128));
        assert_eq!(of("{ldap, default_authentication_handler}").login_headers, None);
    }

    #[test]
    fn values_are_read_from_their_old_sections_too() {
        let config = json!({
            "httpd": { "max_http_request_size": "7", "enable_cors": "true", "allow_jsonp": "true" },
            "chttpd": { "allow_jsonp": "false" },
            "query_server_config": { "query_limit": "infinity", "partition_query_limit": "9" },
            "cors": { "origins": "http://a , http://b" },
            "cors:own": { "credentials": "true" },
        });
        let settings = NodeSettings::of(&serde_json::from_value(config).unwrap());
        assert_eq!((settings.request_size, settings.allows_jsonp, settings.row_limit), (7, false, Some(9)));
        assert_eq!(["own", "other"].map(|host| settings.cors.headers("http://b", host).len()), [2, 1]);
    }
}
