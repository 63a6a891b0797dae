//! The differential harness: the same request to a standalone node and to a cluster.

use serde_json::Value;

use crate::Client;

#[derive(Clone)]
pub struct Pair {
    pub reference: Client,
    pub cluster: Client,
}

/// Takes out what may differ: sequences, bookmarks and the wording of errors.
fn scrub(value: &mut Value) {
    match value {
        Value::Object(fields) => {
            fields.retain(|name, _| {
                !["reason", "ref", "seq", "last_seq", "update_seq", "bookmark", "warning"]
                    .contains(&name.as_str())
            });
            fields.values_mut().for_each(scrub);
            fields.sort_keys();
        }
        Value::Array(items) => items.iter_mut().for_each(scrub),
        Value::Number(number) => *value = number.as_f64().into(),
        _ => {}
    }
}

impl Pair {
    pub fn both(&self, edit: impl Fn(&Client) -> Client) -> Pair {
        Pair { reference: edit(&self.reference), cluster: edit(&self.cluster) }
    }

    /// Compares the status, and the body as seen through `view`. Returns the reference's body.
    #[track_caller]
    pub fn same_in(&self, method: &str, path: &str, body: &[u8], view: impl Fn(Value) -> Value) -> Value {
        let replies = [&self.reference, &self.cluster].map(|server| server.send(method, path, body));
        let [want, got] = replies.each_ref().map(|reply| {
            let mut body = reply.json();
            scrub(&mut body);
            format!("{} {}", reply.status, if reply.status < 300 { view(body) } else { body })
        });
        let from = want.chars().zip(got.chars()).take_while(|(a, b)| a == b).count().saturating_sub(120);
        let near = |text: &str| text.chars().skip(from).take(360).collect::<String>();
        assert!(
            want == got && replies[0].status != 0,
            "{method} {path} {:.300}\n want {}\n got  {}\n {:.200}",
            String::from_utf8_lossy(body),
            near(&want),
            near(&got),
            replies[1].text()
        );
        replies[0].json()
    }

    /// `null` stands for no body.
    #[track_caller]
    pub fn same(&self, method: &str, path: &str, body: Value) -> Value {
        self.same_in(
            method,
            path,
            &if body.is_null() { Vec::new() } else { body.to_string().into() },
            |body| body,
        )
    }

    /// Compares a read that must succeed. Two equal errors would show nothing about it.
    #[track_caller]
    pub fn get(&self, path: &str) -> Value {
        self.ok("GET", path, Value::Null)
    }

    /// As `same`, for a request that must succeed.
    #[track_caller]
    pub fn ok(&self, method: &str, path: &str, body: Value) -> Value {
        let answer = self.same(method, path, body);
        assert!(answer.get("error").is_none(), "{method} {path} fails on both sides: {answer}");
        answer
    }

    /// As `same`, for a request that must fail with this `error`.
    #[track_caller]
    pub fn fails(&self, method: &str, path: &str, body: Value, error: &str) {
        assert_eq!(self.same(method, path, body)["error"], error, "{method} {path}");
    }

    /// As `same_in`, for a request that must succeed.
    #[track_caller]
    pub fn ok_in(&self, method: &str, path: &str, body: &[u8], view: impl Fn(Value) -> Value) -> Value {
        let answer = self.same_in(method, path, body, &view);
        assert!(answer.get("error").is_none(), "{method} {path} fails on both sides: {answer}");
        assert!(!view(answer.clone()).is_null(), "{method} {path} has nothing to compare: {answer}");
        answer
    }

    /// Creates a database on both sides, and stores documents in it. `options` is only for the cluster.
    #[track_caller]
    pub fn database(&self, db: &str, options: &str, docs: Vec<Value>) {
        self.reference.create(db);
        self.cluster.create(&format!("{db}{options}"));
        let rows = self.ok("POST", &format!("{db}/_bulk_docs"), serde_json::json!({ "docs": docs }));
        assert_eq!(rows.as_array().expect("rows").iter().filter(|row| row["ok"] == true).count(), docs.len());
    }

    /// A view of a list that does not depend on its order.
    pub fn in_any_order(mut list: Value) -> Value {
        list.as_array_mut().into_iter().for_each(|items| items.sort_by_key(Value::to_string));
        list
    }
}
