//! The Mango selectors that the sidecar tries itself: `$eq` and `$in` on fields, and `$and` and `$or` of those.

use sectional_cluster::json;
use serde_json::Value;

use crate::collate::Collation;

const MAX_FIELDS: usize = 4;
/// Each value costs a comparison for every change.
const MAX_VALUES: usize = 64;
/// A longer value of a field is not kept.
const LONGEST: usize = 1024;

pub struct Selector {
    /// The paths of the fields that it reads, in order.
    pub fields: Vec<String>,
    test: Test,
}

enum Test {
    All(Vec<Test>),
    Any(Vec<Test>),
    /// The field equals one of the values. With `$in`, an item of a list may do so.
    Among {
        field: String,
        values: Vec<Vec<u8>>,
        looks_into_lists: bool,
    },
}

/// What a revision has in one field.
#[derive(Debug, PartialEq)]
pub enum Field {
    Absent,
    Is(Box<[u8]>),
    Unknown,
}

impl Field {
    pub fn of(doc: &[u8], path: &str) -> Field {
        let found = path
            .split('.')
            .try_fold(doc, |value, name| json::field(value, name).filter(|_| json::is_object(value)));
        match found {
            None => Field::Absent,
            // No value that a selector may have here equals an object, whatever is in it.
            Some(value) if json::is_object(value) => Field::Is(b"{}"[..].into()),
            Some(value) if value.len() <= LONGEST => Field::Is(value.into()),
            Some(_) => Field::Unknown,
        }
    }
}

/// Whether a node reads the path as names with dots between them. It takes a number for a place in a list, and
/// fills in most fields with an underscore only if asked to.
fn is_plain_path(path: &str) -> bool {
    let is_name = |name: &str| name.starts_with(|first: char| first.is_alphabetic()) && !name.contains('\\');
    matches!(path, "_id" | "_deleted") || path.split('.').all(is_name)
}

/// The JSON of a value that is neither a list nor an object, and that a node compares as we do.
fn scalar(value: &Value) -> Option<Vec<u8>> {
    let is_exact = value.as_f64().is_none_or(|number| number.abs() < (1u64 << 53) as f64);
    (is_exact && !value.is_array() && !value.is_object()).then(|| value.to_string().into_bytes())
}

impl Test {
    fn of(selector: &Value) -> Option<Test> {
        let parts = selector.as_object().filter(|parts| !parts.is_empty())?;
        parts.iter().map(|(name, given)| Test::of_part(name, given)).collect::<Option<_>>().map(Test::All)
    }

    fn of_part(name: &str, given: &Value) -> Option<Test> {
        let each = || {
            given.as_array().filter(|tests| !tests.is_empty())?.iter().map(Test::of).collect::<Option<_>>()
        };
        match name {
            "$and" => return each().map(Test::All),
            "$or" => return each().map(Test::Any),
            _ => is_plain_path(name).then_some(())?,
        }
        let operators = given.as_object().map(|operators| Vec::from_iter(operators.iter()));
        let (values, looks_into_lists) = match operators.as_deref() {
            None => (vec![scalar(given)?], false),
            Some([(operator, value)]) if *operator == "$eq" => (vec![scalar(value)?], false),
            Some([(operator, Value::Array(values))]) if *operator == "$in" && !values.is_empty() => {
                (values.iter().map(scalar).collect::<Option<_>>()?, true)
            }
            Some(_) => return None,
        };
        Some(Test::Among { field: name.into(), values, looks_into_lists })
    }

    /// The field of each value that is compared.
    fn compared(&self) -> Vec<&str> {
        match self {
            Test::All(tests) | Test::Any(tests) => tests.iter().flat_map(Test::compared).collect(),
            Test::Among { field, values, .. } => vec![field; values.len()],
        }
    }

    fn passes(&self, paths: &[String], fields: &[Field], collation: Collation) -> Option<bool> {
        let (field, values, looks_into_lists) = match self {
            Test::All(tests) => {
                return any(tests, |test| test.passes(paths, fields, collation).map(|is| !is)).map(|is| !is);
            }
            Test::Any(tests) => return any(tests, |test| test.passes(paths, fields, collation)),
            Test::Among { field, values, looks_into_lists } => (field, values, *looks_into_lists),
        };
        let collation = if field == "_id" { Collation::CodePoints } else { collation };
        let is_among = |found: &[u8]| {
            any(values, |value| match found == &value[..] {
                true => Some(true),
                false if found.starts_with(b"[") || found.starts_with(b"{") => Some(false),
                false => collation
                    .check(found)
                    .and(collation.check(value))
                    .ok()
                    .map(|()| collation.compare(found, value).is_eq()),
            })
        };
        match fields.get(paths.iter().position(|path| path == field)?)? {
            Field::Absent => Some(false),
            Field::Is(list) if looks_into_lists && list.starts_with(b"[") => any(json::items(list), is_among),
            Field::Is(found) => is_among(found),
            Field::Unknown => None,
        }
    }
}

/// As `Iterator::any`, where `None` means that the answer is not known.
fn any<T>(items: impl IntoIterator<Item = T>, test: impl Fn(T) -> Option<bool>) -> Option<bool> {
    let mut answer = Some(false);
    for item in items {
        match test(item) {
            Some(true) => return Some(true),
            Some(false) => {}
            None => answer = None,
        }
    }
    answer
}

impl Selector {
    /// `None` for a selector that is left to the nodes.
    pub fn parse(text: &[u8]) -> Option<Selector> {
        let test = Test::of(&serde_json::from_slice(text).ok()?)?;
        let mut fields = test.compared();
        let values = fields.len();
        fields.sort_unstable();
        fields.dedup();
        let fields = Vec::from_iter(fields.into_iter().map(String::from));
        (values <= MAX_VALUES && fields.len() <= MAX_FIELDS).then_some(Selector { fields, test })
    }

    /// Whether a revision with these values of `fields` passes. `None` means that only a node can tell.
    pub fn passes(&self, fields: &[Field], collation: Collation) -> Option<bool> {
        self.test.passes(&self.fields, fields, collation)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn passes(selector: &str, doc: &str) -> Option<bool> {
        let selector = Selector::parse(selector.as_bytes())?;
        let fields = Vec::from_iter(selector.fields.iter().map(|path| Field::of(doc.as_bytes(), path)));
        selector.passes(&fields, Collation::CodePoints)
    }

    #[test]
    fn only_in_looks_into_a_list() {
        let doc = r#"{"tags":["a",2],"in":{"n":1.0}}"#;
        assert_eq!(passes(r#"{"tags":"a"}"#, doc), Some(false));
        assert_eq!(passes(r#"{"tags":{"$in":["b",2]},"in.n":{"$eq":1}}"#, doc), Some(true));
        assert_eq!(passes(r#"{"$or":[{"tags.x":null},{"in":1}]}"#, doc), Some(false));
    }

    #[test]
    fn what_is_not_certain_is_left_to_a_node() {
        for selector in
            ["{}", r#"{"a":{"$gt":1}}"#, r#"{"a.0":1}"#, r#"{"_rev":"1-a"}"#, r#"{"$or":[]}"#, r#"{"a":[]}"#]
        {
            assert_eq!(passes(selector, "{}"), None, "{selector}");
        }
        let long = format!(r#"{{"a":"{}","b":1}}"#, "x".repeat(LONGEST));
        assert_eq!(
            [r#"{"a":"x"}"#, r#"{"a":"x","b":2}"#].map(|selector| passes(selector, &long)),
            [None, Some(false)]
        );
    }
}
