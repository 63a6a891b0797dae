// Gives a design document's functions what CouchDB does: `require`, `provides`, `start`, `send` and
// `getRow`. The messages to the sidecar are described in design.rs.

/* exported prepare */
/**
 * @param {string} designText The design document.
 * @param {(message: string) => string} host Sends a message, and returns its answer.
 * @param {((name: string) => void) | undefined} lacks Reports a feature that only the nodes' engine may have.
 */
function prepare(designText, host, lacks) {
  const { parse, stringify } = JSON;
  const now = Date.now;
  const design = parse(designText);
  /** @param {object} message */
  const ask = (message) => parse(host(stringify(message)));
  /**
   * @param {string} name
   * @param {string} reason
   */
  const error = (name, reason) => ["error", name, reason];

  /** @type {Map<string, {id: string, exports: unknown}>} */
  const modules = new Map();
  /** @param {string[]} home The folder of the module that asks. */
  const requireIn = (home) => (/** @type {string} */ name) => {
    const path = name.startsWith(".") ? [...home] : [];
    for (const part of name.split("/").filter((part) => part !== ".")) {
      if (part !== "..") {
        path.push(part);
      } else if (path.pop() === undefined) {
        throw error("invalid_require_path", `The path ${name} leads out of the design document.`);
      }
    }
    const id = path.join("/");
    const source = path.reduce((folder, part) => folder?.[part], design);
    if (typeof source !== "string") {
      throw error("invalid_require_path", `The design document has no module ${id}.`);
    }
    if (!modules.has(id)) {
      const module = { id, exports: {} };
      modules.set(id, module);
      try {
        const load = new Function("module", "exports", "require", source);
        load.call(globalThis, module, module.exports, requireIn(path.slice(0, -1)));
      } catch (thrown) {
        throw error("compilation_error", `Module require('${name}') raised error ${thrown}`);
      }
    }
    return modules.get(id)?.exports;
  };

  /** @type {Record<string, string[]>} */
  const types = {
    all: ["*/*"],
    text: ["text/plain; charset=utf-8", "txt"],
    html: ["text/html; charset=utf-8"],
    xhtml: ["application/xhtml+xml", "xhtml"],
    xml: ["application/xml", "text/xml", "application/x-xml"],
    js: ["text/javascript", "application/javascript", "application/x-javascript"],
    css: ["text/css"],
    ics: ["text/calendar"],
    csv: ["text/csv"],
    rss: ["application/rss+xml"],
    atom: ["application/atom+xml"],
    yaml: ["application/x-yaml", "text/yaml"],
    multipart_form: ["multipart/form-data"],
    url_encoded_form: ["application/x-www-form-urlencoded"],
    json: ["application/json", "text/x-json"],
  };
  /** @type {{key: string, render: () => any}[]} */
  const offers = [];
  /** @type {string | undefined} */
  let contentType;

  /**
   * How exactly an `Accept` header names a type, and with what weight. Higher is better.
   * @param {string} type
   * @param {string} accept
   */
  function fit(type, accept) {
    /** @param {string} text */
    const halves = (text) => text.split(";")[0].trim().replace(/^\*$/, "*/*").split("/");
    let [best, weight] = [-1, 0];
    for (const range of accept.split(",")) {
      const [ours, theirs] = [halves(type), halves(range)];
      const exactness = (ours[0] === theirs[0] ? 4 : 0) + (ours[1] === theirs[1] ? 2 : 0);
      if (exactness > best && [0, 1].every((at) => ours[at] === theirs[at] || [ours[at], theirs[at]].includes("*"))) {
        [best, weight] = [exactness, Number(range.split(/;\s*q\s*=/)[1]?.split(";")[0] ?? 1)];
      }
    }
    return weight === 0 ? -1 : best + (weight <= 1 ? weight : 1);
  }

  /**
   * Runs the function that `provides` was given for the format that the client wants.
   * @param {any} request
   */
  function negotiate(request) {
    const [format, accept] = [request.query.format, request.headers.Accept];
    let chosen = offers.find((offer) => !format || offer.key === format);
    contentType = chosen && types[chosen.key]?.[0];
    if (accept && !format) {
      let best = -1;
      chosen = undefined;
      // Of types that fit equally, CouchDB takes the first offer, and the last type of that.
      for (const offer of offers) {
        for (const type of [...(types[offer.key] ?? [])].reverse()) {
          if (fit(type, accept) > best) {
            [best, chosen, contentType] = [fit(type, accept), offer, type];
          }
        }
      }
    }
    if (!chosen) {
      const offered = offers.map((offer) => types[offer.key]?.join(", ") ?? offer.key).join(", ");
      throw error("not_acceptable", `Content-Type ${format || accept} not supported, try one of: ${offered}`);
    }
    return chosen.render.call(design);
  }

  /** @param {any} response */
  const typed = (response) =>
    contentType ? { ...response, headers: { "Content-Type": contentType, ...response.headers } } : response;

  // `text` is what was sent and not yet passed on. `started` is the last `start` that has not counted yet.
  let [text, hasSent, isList] = ["", false, false];
  /** @type {any} */
  let started;
  /** @type {any} */
  let head;
  let [isHeadFinal, isHeadSent, hasEnded, toldAt] = [false, false, false, now()];
  /** @type {any[]} */
  let rows = [];

  /** A list's `start` counts at its next `getRow`, until one of those has had text to send. */
  function settleHead() {
    if (!isHeadFinal) {
      head = head ? (started ?? head) : typed(started ?? {});
      [started, isHeadFinal] = [undefined, hasSent];
    }
  }

  /** @param {string} [wants] */
  function news(wants) {
    const message = { wants, head: isHeadFinal && !isHeadSent ? head : undefined, text };
    [text, isHeadSent, toldAt] = ["", isHeadFinal, now()];
    return message;
  }

  function getRow() {
    if (hasEnded || !isList) {
      return null;
    }
    settleHead();
    if (rows.length === 0) {
      rows = ask(news("rows")).reverse();
    } else if (text.length > 65536 || now() - toldAt > 200) {
      // The time limit holds between two messages, and so for about one row, as in CouchDB.
      ask(news("room"));
    }
    hasEnded = rows.length === 0;
    const row = rows.pop() ?? null;
    delete row?.error;
    return row;
  }

  Object.assign(globalThis, {
    getRow,
    require: requireIn([]),
    registerType: (/** @type {string} */ key, /** @type {string[]} */ ...all) => void (types[key] = all),
    provides: (/** @type {string} */ key, /** @type {() => any} */ render) => void offers.push({ key, render }),
    start: (/** @type {object | undefined} */ response) => void (started = response || {}),
    send: (/** @type {object} */ chunk) => void ([text, hasSent] = [text + chunk.toString(), true]),
  });

  /**
   * @param {any} returned
   * @param {string} kind
   */
  function asResponse(returned, kind) {
    if (typeof returned === "string") {
      return { body: returned };
    }
    if (typeof returned !== "object" || returned === null || Array.isArray(returned)) {
      throw error("render_error", `undefined response from ${kind} function`);
    }
    return returned;
  }

  /** @type {Record<string, (run: Function, subject: any, request: any) => object>} */
  const kinds = {
    shows(run, doc, request) {
      let result = asResponse(run.call(design, doc, request) || {}, "show");
      if (hasSent) {
        // CouchDB takes all that a show function gives to `start` for headers.
        result = { ...result, headers: { ...result.headers, ...started }, body: text + (result.body || "") };
        text = "";
      }
      if (offers.length > 0) {
        const provided = asResponse(negotiate(request) || {}, "show");
        result = typed({ ...result, body: (result.body || "") + text + (provided.body || "") });
      }
      return { result };
    },
    updates(run, doc, request) {
      if (request.method === "GET") {
        throw error("method_not_allowed", "Update functions do not allow GET");
      }
      const returned = run.call(design, doc, request);
      return { doc: returned[0], result: asResponse(returned[1], "update") };
    },
    lists(run, counts, request) {
      isList = true;
      const returned = run.call(design, counts, request);
      const tail = offers.length > 0 ? negotiate(request) : returned;
      settleHead();
      [text, isHeadFinal] = [text + (tail ?? ""), true];
      return news();
    },
    rewrites(run, _, request) {
      const result = run.call(design, request);
      return { result: typeof result === "string" && result ? { path: result } : result || undefined };
    },
  };

  /**
   * Gives `req` a field that is fetched when it is first read. `info` takes a request to every shard.
   * @param {object} request
   * @param {string} name
   */
  function fetchOnUse(request, name) {
    /** @param {unknown} value */
    const set = (value) => {
      Object.defineProperty(request, name, { value, writable: true, enumerable: true, configurable: true });
      return value;
    };
    Object.defineProperty(request, name, { get: () => set(ask({ wants: name })), set, enumerable: true, configurable: true });
  }

  /**
   * @param {string} kind
   * @param {Function} run
   * @param {string} subjectText
   * @param {string} requestText
   */
  return function (kind, run, subjectText, requestText) {
    const [subject, request] = [parse(subjectText), parse(requestText)];
    (kind === "rewrites" ? ["secObj"] : ["info", "secObj"]).forEach((name) => fetchOnUse(request, name));
    const lacksItsDocument = kind === "shows" && subject === null && request.path.length > 5;
    try {
      return stringify(kinds[kind](run, subject, request));
    } catch (/** @type {any} */ thrown) {
      if (thrown === null || thrown?.name === "InternalError") {
        throw thrown;
      }
      const isMissing = thrown instanceof ReferenceError || (thrown instanceof TypeError && /not a function/.test(thrown.message));
      if (isMissing && (kind === "shows" || kind === "updates")) {
        lacks?.(String(thrown));
      }
      if (lacksItsDocument) {
        return stringify({ error: ["not_found", "document not found"] });
      }
      if (Array.isArray(thrown) && (thrown[0] === "error" || thrown[0] === "fatal")) {
        return stringify({ error: [String(thrown[1]), thrown[2] ?? null] });
      }
      if (thrown?.error && thrown.reason) {
        return stringify({ error: [String(thrown.error), thrown.reason] });
      }
      const shown = thrown instanceof Error ? `${thrown}\n${thrown.stack}` : stringify(thrown);
      return stringify({ error: [kind === "rewrites" ? "rewrite_error" : "render_error", `function raised error: ${shown}`] });
    }
  };
}
