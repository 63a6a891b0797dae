//! A QuickJS for one piece of work, with CouchDB's helpers and limits. It has no I/O.

use std::cell::OnceCell;
use std::rc::Rc;

use rquickjs::{Context, Ctx, Function, Runtime};
use serde::{Deserialize, Serialize};

/// CouchDB's own limit on its JavaScript processes.
pub const MEMORY: usize = 64 << 20;

/// The helpers that CouchDB gives every function.
const HELPERS: &str = "
    function sum(values) { var total = 0; for (var at in values) { total += values[at]; } return total; }
    function log(message) {}
    var isArray = Array.isArray, toJSON = JSON.stringify;
";

/// Why a function was not run to its end, other than by its own `throw`.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub enum Failure {
    Memory,
    Compilation,
    /// The function uses something that only the nodes' engine has.
    Dialect(String),
    Other(String),
}

impl From<rquickjs::Error> for Failure {
    /// Our JavaScript wrappers catch what a function throws, so an exception that gets here means that
    /// memory or stack ran out.
    fn from(error: rquickjs::Error) -> Failure {
        match error {
            rquickjs::Error::Exception | rquickjs::Error::Allocation => Failure::Memory,
            other => Failure::Other(other.to_string()),
        }
    }
}

/// The first feature that a function used which the nodes' engine has and QuickJS lacks.
#[derive(Clone, Default)]
pub struct Lacking(Rc<OnceCell<String>>);

impl Lacking {
    pub fn check(&self) -> Result<(), Failure> {
        self.0.get().map_or(Ok(()), |what| Err(Failure::Dialect(what.chars().take(200).collect())))
    }

    /// Makes QuickJS stand in for SpiderMonkey. Returns the function that reports a missing feature.
    pub fn imitate<'js>(&self, context: &Ctx<'js>) -> Result<Function<'js>, Failure> {
        let noted = self.0.clone();
        let note = Function::new(context.clone(), move |what: String| drop(noted.set(what)))?;
        let prepare: Function = evaluate(context, concat!("(", include_str!("dialect.js"), ")"))?;
        prepare.call::<_, ()>((note.clone(),))?;
        Ok(note)
    }
}

/// Runs `work` in a new QuickJS runtime, so that no function can leave anything behind for the next.
pub fn with_new<T>(work: impl FnOnce(Ctx) -> Result<T, Failure>) -> Result<T, Failure> {
    let runtime = Runtime::new()?;
    runtime.set_memory_limit(MEMORY);
    runtime.set_max_stack_size(512 << 10);
    Context::full(&runtime)?.with(|context| {
        evaluate::<()>(&context, HELPERS)?;
        work(context)
    })
}

/// Evaluates in sloppy mode, since design documents may assign to undeclared names.
pub fn evaluate<'js, T: rquickjs::FromJs<'js>>(context: &Ctx<'js>, source: &str) -> rquickjs::Result<T> {
    let mut options = rquickjs::context::EvalOptions::default();
    options.strict = false;
    context.eval_with_options(source, options)
}

/// Compiles a function. Its source is an expression, or statements and then a function, with or without
/// a semicolon.
pub fn compile<'js>(context: &Ctx<'js>, source: &str) -> Result<Function<'js>, Failure> {
    let starts = [0].into_iter().chain(source.match_indices("function").map(|(at, _)| at)).take(64);
    let ends = || [source.len()].into_iter().chain(source.rmatch_indices('}').map(|(at, _)| at + 1).take(4));
    let mut forms =
        starts.flat_map(|start| ends().filter(move |end| *end > start).map(move |end| (start, end)));
    let compiled = forms.find_map(|(start, end)| {
        let form = format!("{}\n;({}\n){}", &source[..start], &source[start..end], &source[end..]);
        evaluate(context, &form).inspect_err(|_| drop(context.catch())).ok()
    });
    compiled.ok_or(Failure::Compilation)
}
