// Stands in for a validate_doc_update function while one copy takes revisions that another has
// accepted. It runs on the node, in any of CouchDB's engines, and so is written in ES5.

/* exported waiver */
/**
 * @this {{sectional_waiver: {revisions: string[], forms: Record<string, string>}}}
 * @param {{_id: string, _rev?: string}} doc
 * @param {{_rev: string} | null} old
 * @param {{roles: string[]}} user
 * @returns {unknown}
 */
function waiver(doc, old, user) {
  var terms = this.sectional_waiver;
  // An edit names the revision that it replaces, and a replicated write names its own.
  var isEdit = old && old._rev === doc._rev;
  if (!isEdit && user.roles.indexOf("_admin") >= 0 && terms.revisions.indexOf(doc._rev + " " + doc._id) >= 0) {
    return undefined;
  }
  // Nodes have no eval. Each form is a module, and one of them is the user's function.
  var rule, failure;
  for (var form in terms.forms) {
    try {
      rule = rule || require("sectional_waiver/forms/" + form).rule;
    } catch (error) {
      failure = failure || error;
    }
  }
  if (typeof rule !== "function") {
    throw failure || "validate_doc_update is not a function";
  }
  return rule.apply(this, arguments);
}
