// Makes QuickJS stand in for the nodes' other engine. What it cannot match is reported, and not
// left to give another result in silence.

/* exported prepare */
/**
 * @param {(name: string) => void} lacks Records a feature that the function has used.
 */
function prepare(lacks) {
  /**
   * @param {object} owner
   * @param {string} name
   * @param {() => unknown} get
   */
  const define = (owner, name, get) => Object.defineProperty(owner, name, { get, configurable: true });

  // `test`, `match`, `replace` and `search` all go through `exec` once it is replaced.
  /** @type {RegExpExecArray | null} */
  let last = null;
  const exec = RegExp.prototype.exec;
  /** @param {string} text */
  const recording = /** @this {RegExp} */ function (text) {
    const match = exec.call(this, text);
    last = match ?? last;
    return match;
  };
  Object.defineProperty(RegExp.prototype, "exec", { value: recording, writable: true, configurable: true });
  /** @type {[string[], (match: RegExpExecArray) => string | undefined][]} */
  const statics = [
    [["input", "$_"], (match) => match.input],
    [["lastMatch", "$&"], (match) => match[0]],
    [["lastParen", "$+"], (match) => match.slice(1).pop()],
    [["leftContext", "$`"], (match) => match.input.slice(0, match.index)],
    [["rightContext", "$'"], (match) => match.input.slice(match.index + match[0].length)],
  ];
  for (let group = 1; group <= 9; group++) {
    statics.push([["$" + group], (match) => match[group]]);
  }
  for (const [names, read] of statics) {
    names.forEach((name) => define(RegExp, name, () => (last && read(last)) ?? ""));
  }

  /** @type {[object, string[]][]} */
  const missing = [
    [globalThis, ["Intl", "uneval"]],
    [String.prototype, ["localeCompare", "toLocaleLowerCase", "toLocaleUpperCase"]],
    [Number.prototype, ["toLocaleString"]],
    [Array.prototype, ["toLocaleString"]],
    [Date.prototype, ["toLocaleString", "toLocaleDateString", "toLocaleTimeString"]],
    [Object.prototype, ["toSource"]],
  ];
  for (const [owner, names] of missing) {
    names.forEach((name) => define(owner, name, () => lacks(name)));
  }

  // Only the ISO form of a date is read alike by all engines.
  /** @param {unknown[]} given */
  const check = (given) => {
    if (given.length === 1 && typeof given[0] === "string" && !exec.call(/^[+-]?\d{4,6}(-\d\d){0,2}(T|$)/, given[0])) {
      lacks("Date with text that is not in ISO 8601");
    }
    return given;
  };
  Date.parse = new Proxy(Date.parse, { apply: (parse, self, given) => Reflect.apply(parse, self, check(given)) });
  globalThis.Date = new Proxy(Date, { construct: (date, given) => Reflect.construct(date, check(given)) });
}
