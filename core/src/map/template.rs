//! The template that names a shard's copies on their nodes.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::{DbName, Range, uri};

/// Text with `{db}` and `{range}` once each. A range has a fixed length, so a name can be read
/// back in one way only, and no two shards share one.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Template {
    /// The text before, between and after the two fields.
    fixed: [String; 3],
    db_first: bool,
}

impl Default for Template {
    fn default() -> Template {
        Template { fixed: [String::new(), "_".into(), String::new()], db_first: true }
    }
}

impl Template {
    fn filled(&self, db: &str, range: &str) -> String {
        let [before, between, after] = &self.fixed;
        let (first, second) = if self.db_first { (db, range) } else { (range, db) };
        [before, first, between, second, after].concat()
    }

    pub(super) fn render(&self, db: &DbName, range: Range) -> String {
        self.filled(db, &range.to_string())
    }

    pub(super) fn push_encoded(&self, out: &mut Vec<u8>, db: &DbName, range: Range) {
        for (index, fixed) in self.fixed.iter().enumerate() {
            if !fixed.is_empty() {
                uri::push_encoded(out, fixed);
            }
            match (index, self.db_first) {
                (0, true) | (1, false) => uri::push_encoded(out, db),
                (0 | 1, _) => out.extend_from_slice(&range.text()),
                _ => {}
            }
        }
    }

    pub(super) fn parse_name(&self, name: &str) -> Option<(DbName, Range)> {
        let [before, between, after] = &self.fixed;
        let inner = name.strip_prefix(before)?.strip_suffix(after)?;
        let (db, range) = if self.db_first {
            let (db, range) = inner.split_at_checked(inner.len().checked_sub(Range::TEXT_LEN)?)?;
            (db.strip_suffix(between)?, range)
        } else {
            let (range, db) = inner.split_at_checked(Range::TEXT_LEN)?;
            (db.strip_prefix(between)?, range)
        };
        Some((DbName::new(db).ok().filter(|db| !db.is_system())?, range.parse().ok()?))
    }
}

impl FromStr for Template {
    type Err = String;

    fn from_str(text: &str) -> Result<Template, String> {
        let db_first = text.find("{db}") < text.find("{range}");
        let (first, second) = if db_first { ("{db}", "{range}") } else { ("{range}", "{db}") };
        let fixed = text.split_once(first).and_then(|(before, rest)| {
            let (between, after) = rest.split_once(second)?;
            Some([before, between, after].map(String::from))
        });
        let fixed = fixed.ok_or_else(|| format!("the template {text:?} needs {{db}} and {{range}}"))?;
        let template = Template { fixed, db_first };
        let sample = template.filled("db", "00000000-ffffffff");
        match DbName::new(&sample) {
            Ok(_) => Ok(template),
            Err(_) => Err(format!("the template gives {sample:?}, which CouchDB refuses as a name")),
        }
    }
}

impl fmt::Display for Template {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.filled("{db}", "{range}"))
    }
}

impl TryFrom<String> for Template {
    type Error = String;

    fn try_from(text: String) -> Result<Template, String> {
        text.parse()
    }
}

impl From<Template> for String {
    fn from(template: Template) -> String {
        template.to_string()
    }
}
