//! The settings in which two servers must be alike, or a client could tell them apart.

use std::collections::BTreeSet;
use std::fmt;

use super::settings::Config;

/// A section without keys stands for all of its keys.
const SHARED: [(&str, &str); 18] = [
    ("admins", ""),
    ("attachments", ""),
    (
        "chttpd",
        "WWW-Authenticate admin_only_all_dbs allow_jsonp authentication_handlers changes_timeout \
         decode_plus_to_space enable_cors enable_xframe_options max_db_number_for_dbs_info_req \
         max_http_request_size max_uri_length require_valid_user require_valid_user_except_for_up",
    ),
    (
        "chttpd_auth",
        "authentication_db authentication_redirect cookie_domain hash_algorithms iterations max_iterations min_iterations \
         password_regexp password_scheme pbkdf2_prf proxy_use_secret public_fields same_site secret timeout \
         upgrade_hash_on_auth users_db_public x_auth_roles x_auth_token x_auth_username",
    ),
    ("chttpd_auth_lockout", "max_lifetime mode threshold"),
    ("cors", ""),
    (
        "couchdb",
        "default_security js_engine max_attachment_size max_document_id_length max_document_size \
         max_partition_size users_db_security_editable",
    ),
    ("couch_peruser", "database_prefix delete_dbs enable q"),
    ("csp", ""),
    ("feature_flags", ""),
    ("jwt_auth", ""),
    ("jwt_keys", ""),
    ("mango", ""),
    ("native_query_servers", ""),
    ("purge", "max_document_id_number max_revisions_number"),
    (
        "query_server_config",
        "partition_query_limit query_limit reduce_limit reduce_limit_ratio reduce_limit_threshold",
    ),
    ("uuids", "algorithm max_count"),
    ("x_frame_options", ""),
];

/// The name of a setting. Its value may be a secret, and is never shown.
#[derive(Debug, Clone, PartialEq)]
pub struct Setting {
    /// The section, such as `chttpd`.
    pub section: &'static str,
    /// The key within the section.
    pub key: String,
}

impl fmt::Display for Setting {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "[{}] {}", self.section, self.key)
    }
}

impl Setting {
    /// Its name, or that of its section if all of that must be alike.
    pub(crate) fn subject(&self) -> String {
        if SHARED.contains(&(self.section, "")) { format!("[{}]", self.section) } else { self.to_string() }
    }

    /// Whether a server does not take it over HTTP, or reads it only as it starts.
    pub fn is_only_in_files(&self) -> bool {
        matches!(
            (self.section, self.key.as_str()),
            ("chttpd", "authentication_handlers") | ("couchdb", "js_engine") | ("native_query_servers", _)
        )
    }
}

impl Config {
    /// The settings in which two servers differ so that a client could tell.
    pub fn differences(&self, other: &Config) -> Vec<Setting> {
        let mut found = Vec::new();
        for (section, keys) in SHARED {
            let mut keys = BTreeSet::from_iter(keys.split_whitespace());
            if keys.is_empty() {
                let sections = [self, other].into_iter().filter_map(|config| config.0.get(section));
                keys.extend(sections.flat_map(|values| values.keys().map(String::as_str)));
            }
            keys.retain(|key| self.get(section, key) != other.get(section, key));
            found.extend(keys.into_iter().map(|key| Setting { section, key: key.into() }));
        }
        found
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn servers_may_differ_in_what_belongs_to_one_machine() {
        let a = json!({ "chttpd": { "port": "1", "enable_cors": "true" }, "admins": { "a": "1" } });
        let b =
            json!({ "chttpd": { "port": "2" }, "httpd": { "enable_cors": "true", "allow_jsonp": "true" } });
        let [a, b] = [a, b].map(|config| serde_json::from_value::<Config>(config).unwrap());
        let names = Vec::from_iter(a.differences(&b).iter().map(Setting::to_string));
        assert_eq!(names, ["[admins] a", "[chttpd] allow_jsonp"]);
    }
}
