//! The template that names a shard's copies on their nodes.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::range::hex;
use crate::{DbName, Range, uri};

/// The longest database name that CouchDB accepts. The limit applies to the part after the last `/`.
pub(super) const MAX_NAME: usize = 238;
/// How many characters of the database's name a shortened name keeps.
const STEM: usize = 64;
/// How many hexadecimal digits of the name's SHA-256 a shortened name has.
const DIGITS: usize = 40;

/// Sets the copies of a database that was created again apart from those of its earlier lives, so that no late
/// write can enter them. A first life has none.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Suffix(pub u32);

impl Suffix {
    /// That of a first life.
    pub const NONE: Suffix = Suffix(0);
    /// That of a life whose copies have the database's own name and nothing more, since the nodes know it by that.
    pub const OWN_NAME: Suffix = Suffix(u32::MAX);
    /// Eight hexadecimal digits, and the `_` that joins them to the range.
    const TEXT_LEN: usize = 9;

    /// Whether it adds nothing to a name.
    pub fn is_none(&self) -> bool {
        *self == Suffix::NONE
    }

    fn parse(digits: &str) -> Option<Suffix> {
        let number = u32::from_str_radix(digits, 16).ok()?;
        ((1..u32::MAX).contains(&number) && hex(number) == digits.as_bytes()).then_some(Suffix(number))
    }
}

/// Text with `{db}` and `{range}` once each. A range has a fixed length, so a name can be read
/// back in one way only, and no two shards share one. A suffix goes on the side of the range that is away from
/// the database's name, so that its `_` stands where a range alone has its `-`.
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
    fn filled(&self, db: &str, range: &str, Suffix(suffix): Suffix) -> String {
        let [before, between, after] = &self.fixed;
        let range = match (suffix, self.db_first) {
            (0, _) => range,
            (_, true) => &format!("{range}_{suffix:08x}"),
            (_, false) => &format!("{suffix:08x}_{range}"),
        };
        let (first, second) = if self.db_first { (db, range) } else { (range, db) };
        [before, first, between, second, after].concat()
    }

    fn may_be_too_long(&self, db: &DbName) -> bool {
        db.len() + Range::TEXT_LEN + Suffix::TEXT_LEN + self.fixed.iter().map(String::len).sum::<usize>()
            > MAX_NAME
    }

    /// The name of a copy on its node. A name that would be too long is shortened to the start of the
    /// database's name and a hash of all of it. The range is then written with a `+`, so that a shortened
    /// name never equals the name of another database's copy.
    pub(super) fn render(&self, db: &DbName, range: Range, suffix: Suffix) -> String {
        let name = self.filled(db, &range.to_string(), suffix);
        if name.rsplit('/').next().is_some_and(|file| file.len() <= MAX_NAME) {
            return name;
        }
        let hash: String = Sha256::digest(db.as_bytes()).iter().map(|byte| format!("{byte:02x}")).collect();
        let short = format!("{}${}", &db[..db.len().min(STEM)], &hash[..DIGITS]);
        self.filled(&short, &range.to_string().replace('-', "+"), suffix)
    }

    pub(super) fn push_encoded(&self, out: &mut Vec<u8>, db: &DbName, range: Range, suffix: Suffix) {
        if self.may_be_too_long(db) {
            return uri::push_encoded(out, &self.render(db, range, suffix));
        }
        if let ([before, between, after], true) = (&self.fixed, self.db_first)
            && before.is_empty()
            && between == "_"
            && after.is_empty()
        {
            // A fast path for the default template, which nginx fills in for nearly every request.
            let mut ending = [b'_'; 1 + Range::TEXT_LEN];
            ending[1..].copy_from_slice(&range.text());
            uri::push_encoded(out, db);
            out.extend_from_slice(&ending);
            if !suffix.is_none() {
                out.push(b'_');
                out.extend_from_slice(&hex(suffix.0));
            }
            return;
        }
        if !suffix.is_none() {
            return uri::push_encoded(out, &self.render(db, range, suffix));
        }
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

    /// The text in the place of `{db}`, that in the place of `{range}`, and the suffix.
    fn fields<'a>(&self, name: &'a str) -> Option<(&'a str, &'a str, Suffix)> {
        let [before, between, after] = &self.fixed;
        let inner = name.strip_prefix(before)?.strip_suffix(after)?;
        let (inner, suffix) = self.split_suffix(inner).unwrap_or((inner, Suffix::NONE));
        if self.db_first {
            let (db, range) = inner.split_at_checked(inner.len().checked_sub(Range::TEXT_LEN)?)?;
            Some((db.strip_suffix(between)?, range, suffix))
        } else {
            let (range, db) = inner.split_at_checked(Range::TEXT_LEN)?;
            Some((db.strip_prefix(between)?, range, suffix))
        }
    }

    fn split_suffix<'a>(&self, inner: &'a str) -> Option<(&'a str, Suffix)> {
        if self.db_first {
            let (rest, suffix) = inner.split_at_checked(inner.len().checked_sub(Suffix::TEXT_LEN)?)?;
            Some((rest, Suffix::parse(suffix.strip_prefix('_')?)?))
        } else {
            let (suffix, rest) = inner.split_at_checked(Suffix::TEXT_LEN)?;
            Some((rest, Suffix::parse(suffix.strip_suffix('_')?)?))
        }
    }

    pub(super) fn parse_name(&self, name: &str) -> Option<(DbName, Range, Suffix)> {
        let (db, range, suffix) = self.fields(name)?;
        Some((DbName::new(db).ok().filter(|db| !db.is_system())?, range.parse().ok()?, suffix))
    }

    pub(super) fn parse_shortened<'a>(&self, name: &'a str) -> Option<(&'a str, Range, Suffix)> {
        let (short, range, suffix) = self.fields(name)?;
        let (begin, end) = range.split_once('+')?;
        Some((short.rsplit_once('$')?.0, format!("{begin}-{end}").parse().ok()?, suffix))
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
        let sample = template.filled("db", "00000000-ffffffff", Suffix::NONE);
        match DbName::new(&sample) {
            Ok(_) => Ok(template),
            Err(_) => Err(format!("the template gives {sample:?}, which CouchDB refuses as a name")),
        }
    }
}

impl fmt::Display for Template {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.filled("{db}", "{range}", Suffix::NONE))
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
