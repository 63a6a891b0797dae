//! Running a `_show`, `_update`, `_list` or `_rewrite` function in an engine, and what it says meanwhile.

use rquickjs::Function;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use serde_json::{Value, json};

use super::quickjs::{Failure, Lacking, compile, evaluate, with_new};

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Kind {
    Show,
    Update,
    List,
    Rewrite,
}

impl Kind {
    /// The field of a design document that holds such functions.
    pub fn field(self) -> &'static str {
        match self {
            Kind::Show => "shows",
            Kind::Update => "updates",
            Kind::List => "lists",
            Kind::Rewrite => "rewrites",
        }
    }
}

#[derive(Serialize, Deserialize)]
pub struct Job {
    pub kind: Kind,
    pub source: String,
    /// The design document as JSON. It is the function's `this`, and holds the modules for `require`.
    pub design: String,
    /// The document, or a list's head, as JSON.
    pub subject: String,
    /// `req` as JSON, without what is fetched only when the function reads it.
    pub request: String,
    /// Whether the nodes have another engine, which QuickJS must stand in for.
    pub imitates: bool,
}

/// What an engine waits for. The answer is one line of JSON.
#[derive(Debug, Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Want {
    Info,
    SecObj,
    /// A list's next rows. An empty array means the end.
    Rows,
    /// No data: a list has paused to hand over its text, or to start its time limit again.
    Room,
}

/// One line from an engine. The last message of a call has no `wants`.
/// A function can forge any message, but that harms only its own reply.
#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Message {
    pub wants: Option<Want>,
    /// A list's status and headers. It is sent once, when they can no longer change.
    pub head: Option<Value>,
    /// What a list has sent since the last message.
    pub text: String,
    /// The document that an update function returned.
    pub doc: Option<Box<RawValue>>,
    /// The response, or the rewritten request.
    pub result: Option<Box<RawValue>>,
    /// What the function threw: an error's name, and its reason.
    pub error: Option<(String, Value)>,
    pub failure: Option<Failure>,
}

/// Runs a function and returns its last message. `ask` sends each earlier message, and returns the answer.
pub fn run(job: &Job, ask: impl Fn(&str) -> String + 'static) -> String {
    let failed = |failure: Failure| json!({ "failure": failure }).to_string();
    let last = with_new(|context| {
        let lacking = Lacking::default();
        let lacks = if job.imitates { Some(lacking.imitate(&context)?) } else { None };
        let noted = lacking.clone();
        let ask = move |message: String| ask(&noted.check().map_or_else(failed, |()| message));
        let prepare: Function = evaluate(&context, concat!("(", include_str!("design.js"), ")"))?;
        let call: Function =
            prepare.call((job.design.as_str(), Function::new(context.clone(), ask)?, lacks))?;
        let function = compile(&context, &job.source)?;
        let last: String =
            call.call((job.kind.field(), function, job.subject.as_str(), job.request.as_str()))?;
        lacking.check().map(|()| last)
    });
    last.unwrap_or_else(failed)
}

#[cfg(test)]
mod tests {
    use std::cell::RefCell;

    use super::*;

    /// The last message of a function that is given three rows, if it asks.
    fn last(kind: Kind, source: &str, accept: &str) -> Value {
        let design =
            json!({ "lib": { "a": "exports.n = require('./b').n + 1", "b": "module.exports = { n: 1 }" } });
        let request = json!({ "method": "PUT", "path": [], "query": {}, "headers": { "Accept": accept } });
        let (design, request) = (design.to_string(), request.to_string());
        let job = Job { kind, source: source.into(), design, subject: "{}".into(), request, imitates: true };
        let answers = RefCell::new(vec!["[]", r#"[{"key":1},{"key":2},{"key":3}]"#]);
        serde_json::from_str(&run(&job, move |_| answers.borrow_mut().pop().unwrap().into())).unwrap()
    }

    #[test]
    fn modules_are_found_from_the_root_and_from_each_other() {
        assert_eq!(
            last(Kind::Show, "function () { return 'n' + require('lib/a').n }", "")["result"]["body"],
            "n2"
        );
        assert_eq!(
            last(Kind::Show, "function () { require('lib/c') }", "")["error"][0],
            "invalid_require_path"
        );
    }

    #[test]
    fn the_first_provided_type_that_fits_best_answers() {
        let source = "function () { ['html', 'xml', 'json'].forEach(key => provides(key, () => key)) }";
        for (accept, body) in
            [("*/*", "html"), ("", "html"), ("text/xml, */*", "xml"), ("application/json", "json")]
        {
            assert_eq!(last(Kind::Show, source, accept)["result"]["body"], body, "{accept}");
        }
        assert_eq!(last(Kind::Show, source, "image/png")["error"][0], "not_acceptable");
    }

    #[test]
    fn a_list_may_set_its_head_until_it_has_sent_something() {
        let source = "function () { getRow(); start({code: 202}); send('a'); getRow(); start({code: 500}); return 'z' }";
        let message = last(Kind::List, source, "");
        assert_eq!((&message["head"]["code"], &message["text"]), (&json!(202), &json!("az")));
    }

    #[test]
    fn what_quickjs_lacks_is_a_failure_and_not_the_functions_error() {
        let message = last(Kind::Update, "function () { return [null, (1).toLocaleString()] }", "");
        assert_eq!(message["failure"], json!({ "Dialect": "toLocaleString" }));
    }
}
