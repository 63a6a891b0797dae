//! The function of a waiver, in the language of its design document.
//!
//! It lets a server admin replicate the listed revisions, and calls the user's function for all else. An edit
//! names the revision that it replaces, so it is never taken for a listed one.

use serde_json::{Map, Value, json};

/// The function that stands in for `source`, and what it needs to find in its design document.
/// `revisions` has each as `REV ID`.
pub(super) fn around(
    source: &str,
    language: &str,
    revisions: &[String],
    room: usize,
) -> Option<(String, Value)> {
    match language {
        "coffeescript" => Some((in_coffeescript(source), json!({ "revisions": revisions }))),
        "erlang" => Some((IN_ERLANG.into(), json!({ "revisions": revisions, "rule": source }))),
        _ if language.starts_with("javascript") => {
            Some((in_javascript(), json!({ "revisions": revisions, "forms": forms(source, room) })))
        }
        _ => None,
    }
}

/// Candidate modules that export a validation function, one for each way to read its source. The source is an
/// expression, or statements and then a function, and either may end in a semicolon. Each module repeats the
/// source, so only as many are made as fit in `room` bytes, and at least one.
fn forms(source: &str, room: usize) -> Map<String, Value> {
    let begins_statement =
        |at: &usize| *at > 0 && source[..*at].trim_end_matches([' ', '\t']).ends_with(['\n', ';', '}']);
    let later = source.match_indices("function").map(|(at, _)| at).filter(begins_statement);
    let starts = [0].into_iter().chain(later.take(16));
    let ends = || source.rfind('}').map(|at| at + 1).into_iter().chain([source.trim_end().len()]);
    let mut cuts = Vec::from_iter(starts.flat_map(|start| ends().map(move |end| (start, end))));
    cuts.dedup();
    cuts.retain(|(start, end)| start < end);
    let module = |(start, end)| format!("{}\n;exports.rule = ({}\n);", &source[..start], &source[start..end]);
    let most = (room / (source.len() + 32)).max(1);
    cuts.into_iter().take(most).enumerate().map(|(at, cut)| (format!("f{at}"), module(cut).into())).collect()
}

/// The wrapping function as every engine reads it: with no name, and nothing before it.
fn in_javascript() -> String {
    let (_, rest) = include_str!("wrapper.js").split_once("\nfunction waiver").unwrap_or_default();
    format!("function {}", rest.trim_end())
}

fn in_coffeescript(source: &str) -> String {
    let rule = Vec::from_iter(source.lines().map(|line| format!("    {line}"))).join("\n");
    let lines = [
        "do ->",
        "  rule = do ->",
        &rule,
        "  (doc, old, user) ->",
        "    listed = doc._rev + ' ' + doc._id in @sectional_waiver.revisions",
        "    return if listed and '_admin' in user.roles and old?._rev isnt doc._rev",
        "    rule.apply this, arguments",
    ];
    lines.join("\n")
}

/// A node gives a function in Erlang its design document as `DDoc`. The user's is read from there as the node
/// would read it.
const IN_ERLANG: &str = r#"fun({Doc} = New, Old, {User} = Context, Security) ->
  Get = fun proplists:get_value/2,
  {Terms} = Get(<<"sectional_waiver">>, element(1, DDoc)),
  Rev = proplists:get_value(<<"_rev">>, Doc, <<>>),
  IsEdit = case Old of {Fields} -> Get(<<"_rev">>, Fields) =:= Rev; _ -> false end,
  IsAdmin = lists:member(<<"_admin">>, Get(<<"roles">>, User)),
  IsListed = lists:member(iolist_to_binary([Rev, " ", Get(<<"_id">>, Doc)]), Get(<<"revisions">>, Terms)),
  case IsListed andalso IsAdmin andalso not IsEdit of
    true -> 1;
    false ->
      {ok, Tokens, _} = erl_scan:string(binary_to_list(Get(<<"rule">>, Terms))),
      {ok, [Form]} = erl_parse:parse_exprs(Tokens),
      Names = erl_eval:add_binding('DDoc', DDoc, erl_eval:add_binding('Log', Log, erl_eval:new_bindings())),
      {value, Rule, _} = erl_eval:expr(Form, Names),
      Rule(New, Old, Context, Security)
  end
end."#;
