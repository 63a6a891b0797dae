// Draws the status page, and keeps it current. Names from the cluster only ever become text nodes.

/**
 * @typedef {{node: string, state: string, docs: ?number, bytes: ?number, lag: ?number, problem: ?string}} Copy
 * @typedef {{range: string, phase: string, copies: Copy[]}} Shard
 * @typedef {{name: string, url: string, zone: ?string, state: string, problem: ?string, databases: number,
 *   copies: number, bytes: number, garbage: number, behind: number, disk: ?{free: number}, disk_problem: ?string,
 *   tasks: ?{index_lag: number, compactions: number}}} NodeSummary
 * @typedef {{host: string, map: string, release: string, is_up: boolean, is_owner: boolean}} Host
 * @typedef {{db: string, node: ?string, state: string, problem: ?string}} Trouble
 * @typedef {{map_version: number, healthy: boolean, problems: string[], proxies: number, nodes: NodeSummary[],
 *   databases: number, documents: number, troubled: number, troubles: Trouble[], unseen: number, strays: number,
 *   set_aside: {db: string}[], warnings: string[], hosts: Host[], etcd: {url: string, problem: ?string}[],
 *   replications: ?Record<string, number>, backup_age: ?number}} Summary
 * @typedef {{databases: {name: string, shards: Shard[]}[], all_databases: string[]}} Status
 * @typedef {{id: string, title: string, state: string, documents: number, copied: number, error: ?string,
 *   waiting_for: ?string, step: ?{db: string, stage: string, from: {range: string}[]}}} Job
 */

const REFRESH_MS = 2000;
const MOST_OPTIONS = 200;
const MOST_TROUBLES = 5;
const MOST_JOBS = 5;
// Blues, greens and purples: red and amber are kept for trouble.
const HUES = [215, 165, 275, 195, 120, 245, 310, 90];

/** @type {(id: string) => HTMLElement} */
const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));
const picker = /** @type {HTMLSelectElement} */ (byId("db"));
const searchBox = /** @type {HTMLInputElement} */ (byId("search"));
const idBox = /** @type {HTMLInputElement} */ (byId("id"));

/** @type {string[]} */
let names = [];
/** How many databases there are. Of very many, `names` has only some. */
let databaseCount = 0;
/** The database whose copies are shown. */
let chosen = "";

/** @type {(number: number) => string} */
const count = (number) => number.toLocaleString("en");

/** @type {(tag: string, className: string, ...children: (Node | string)[]) => HTMLElement} */
function html(tag, className, ...children) {
  const element = document.createElement(tag);
  element.className = className;
  element.append(...children);
  return element;
}

/** @type {(tag: string, attributes: Record<string, string | number>, ...children: (Node | string)[]) => SVGElement} */
function svg(tag, attributes, ...children) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, String(value));
  element.append(...children);
  return element;
}

/** @type {(path: string) => Promise<any>} */
async function get(path) {
  // A URL with a login in it cannot be fetched from, so the page's own is used without one.
  const response = await fetch(location.origin + location.pathname + path, { signal: AbortSignal.timeout(30000) });
  const body = await response.json();
  if (!response.ok) throw new Error(body.reason);
  return body;
}

/** @type {(bytes: number) => string} */
function size(bytes) {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(bytes, 1)) / 10));
  return `${(bytes / 1024 ** power).toFixed(power > 1 ? 1 : 0)} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

/** @type {(state: string) => string} */
function tone(state) {
  if (["up", "in_sync", "done"].includes(state)) return "good";
  return ["down", "lost", "missing", "refused", "failed"].includes(state) ? "bad" : "warn";
}

/** @type {(summary: Summary, node: string) => string} */
function colour(summary, node) {
  const at = summary.nodes.findIndex((other) => other.name === node);
  return `hsl(${HUES[at % HUES.length]} 52% ${52 + 14 * (Math.floor(at / HUES.length) % 3)}%)`;
}

/** @type {(turn: number, radius: number) => [number, number]} */
const point = (turn, radius) => [radius * Math.sin(2 * Math.PI * turn), -radius * Math.cos(2 * Math.PI * turn)];

/** @type {(range: string, outer: number, inner: number) => string} */
function arc(range, outer, inner) {
  const [begin, end] = range.split("-").map((hex) => parseInt(hex, 16) / 2 ** 32);
  const gap = Math.min(0.002, (end - begin) / 10);
  const [from, to] = [begin + gap, end - gap];
  const large = Number(to - from > 0.5);
  return `M${point(from, outer)}A${outer},${outer} 0 ${large} 1 ${point(to, outer)}` +
    `L${point(to, inner)}A${inner},${inner} 0 ${large} 0 ${point(from, inner)}Z`;
}

const needle = svg("line", { class: "needle" });
const hatchings = Object.entries({ warn: "M0,4H8", bad: "M0,4H8M4,0V8" }).map(([id, d]) => svg(
  "pattern",
  { id, width: 8, height: 8, patternUnits: "userSpaceOnUse", patternTransform: "rotate(45)" },
  svg("rect", { width: 8, height: 8, fill: `var(--${id})` }),
  svg("path", { d }),
));

/** @type {(summary: Summary, shards: Shard[], moving: string[]) => void} */
function drawRing(summary, shards, moving) {
  const n = Math.max(1, ...shards.map((shard) => shard.copies.length));
  const width = Math.min(26, 78 / n);
  const arcs = shards.flatMap((shard) => shard.copies.map((copy, at) => {
    const fill = tone(copy.state) === "good" ? colour(summary, copy.node) : `url(#${tone(copy.state)})`;
    const d = arc(shard.range, 148 - at * width, 150 - (at + 1) * width);
    return svg("path", { d, fill, class: "copy" }, svg("title", {}, `${shard.range} on ${copy.node}: ${copy.state}`));
  }));
  const marks = moving.map((range) => svg("path", { d: arc(range, 157, 152), class: "moving" }, svg("title", {}, `${range} is in a job`)));
  const docs = shards.reduce((sum, shard) => sum + Math.max(0, ...shard.copies.map((copy) => copy.docs ?? 0)), 0);
  const labels = [svg("text", { class: "big", y: 2 }, count(docs)), svg("text", { y: 20 }, `documents, q=${shards.length}, n=${n}`)];
  byId("ring").replaceChildren(...hatchings, ...arcs, ...marks, ...labels, needle);
}

/** @type {(id: string, heads: string[], rows: HTMLElement[][]) => void} */
function drawTable(id, heads, rows) {
  const head = html("tr", "", ...heads.map((text) => html("th", "", text)));
  byId(id).replaceChildren(head, ...rows.map((cells) => html("tr", "", ...cells)));
}

/** @type {(copy: Copy | undefined) => HTMLElement} */
function copyCell(copy) {
  if (!copy) return html("td", "");
  const facts = copy.docs === null ? [] : [`${count(copy.docs)} docs`, size(copy.bytes ?? 0)];
  const trouble = copy.state === "in_sync" ? [] : [copy.state + (copy.lag ? ` by ${copy.lag}` : "")];
  const cell = html("td", trouble.length ? tone(copy.state) : "", [...trouble, ...facts].join(", "));
  cell.title = copy.problem ?? "";
  return cell;
}

/** @type {(summary: Summary, shards: Shard[]) => void} */
function drawTables(summary, shards) {
  const heads = ["Node", "State", "Address", "Zone", "Databases", "Copies", "Size", "Free disk", "Index lag", "Compactions",
    "To reclaim", "Databases behind"];
  drawTable("nodes", heads, summary.nodes.map((node) => {
    const swatch = html("span", "swatch");
    swatch.style.background = colour(summary, node.name);
    const state = html("td", tone(node.state), node.state);
    state.title = node.problem ?? "";
    const behind = ["down", "paused"].includes(node.state) ? "" : count(node.behind);
    const free = html("span", "", node.disk ? size(node.disk.free) : "unknown");
    free.title = node.disk ? "" : node.disk_problem ?? "Set [sectional] exporter_port to see it.";
    const work = node.tasks ? [count(node.tasks.index_lag), count(node.tasks.compactions)] : ["", ""];
    const facts = [node.url, node.zone ?? "", count(node.databases), count(node.copies), size(node.bytes), free, ...work,
      size(node.garbage), behind];
    return [html("td", "", swatch, node.name), state, ...facts.map((fact) => html("td", "", fact))];
  }));
  /** @type {(name: string, state: string, ...facts: string[]) => HTMLElement[]} */
  const row = (name, state, ...facts) => [html("td", "", name), html("td", tone(state), state), ...facts.map((fact) => html("td", "", fact))];
  drawTable("proxies", ["Host", "State", "Version", "Role"], [
    ...summary.hosts.map((one) => row(one.host, one.is_up ? "up" : "lost", one.release, one.is_owner ? "proxy, runs the jobs" : "proxy")),
    ...summary.etcd.map((member) => row(member.url, member.problem ? "down" : "up", "", "etcd")),
  ]);
  drawTable("copies", ["Range", ...summary.nodes.map((node) => node.name)], shards.map((shard) => [
    html("td", "", shard.range),
    ...summary.nodes.map((node) => copyCell(shard.copies.find((copy) => copy.node === node.name))),
  ]));
}

/** @type {(summary: Summary) => [string, string]} */
function verdict({ healthy, nodes, problems, warnings, troubled, unseen }) {
  const [down, paused] = ["down", "paused"].map((state) => nodes.filter((node) => node.state === state).length);
  if (healthy) return ["good", "Healthy"];
  if (down) return ["bad", `${down} of ${nodes.length} nodes down`];
  if (problems.length || warnings.length) return ["bad", "Not healthy"];
  if (paused) return ["warn", `${paused} of ${nodes.length} nodes paused`];
  if (troubled) return ["warn", `Databases not in sync: ${count(troubled)}`];
  return ["warn", unseen ? `Databases yet to be compared: ${count(unseen)}` : "A node is catching up"];
}

/** @type {(trouble: Trouble) => HTMLElement} */
function troubleLine({ db, node, state, problem }) {
  const link = html("button", "", db);
  link.addEventListener("click", () => choose(db));
  return html("li", tone(state), link, `: ${state}${node ? ` on ${node}` : ""}${problem ? `, ${problem}` : ""}`);
}

/** @type {(summary: Summary) => string} */
function chores({ backup_age: age, replications }) {
  const backup = age === null ? "none" : age < 7200 ? `${Math.round(age / 60)} minutes ago` : `${Math.round(age / 3600)} hours ago`;
  const states = Object.entries(replications ?? {}).filter(([, number]) => number).map(([state, number]) => `${count(number)} ${state}`);
  return `last backup: ${backup} · replications: ${replications ? states.join(", ") || "none" : "not known"}`;
}

/** @type {(summary: Summary) => void} */
function drawHealth(summary) {
  [byId("verdict").className, byId("verdict").textContent] = verdict(summary);
  const { databases, documents, proxies, map_version: version, strays } = summary;
  byId("facts").textContent = `databases: ${count(databases)} · documents: ${count(documents)} · proxies: ${proxies} · map version ${version} · ${chores(summary)}`;
  const troubles = summary.troubles.slice(0, MOST_TROUBLES);
  const more = summary.troubled - new Set(troubles.map((trouble) => trouble.db)).size;
  byId("problems").replaceChildren(
    ...[...summary.problems, ...summary.warnings].map((problem) => html("li", "bad", problem)),
    ...troubles.map(troubleLine),
    ...(more > 0 ? [html("li", "warn", `And ${count(more)} more databases.`)] : []),
    ...(strays ? [html("li", "warn", `Stray copies: ${count(strays)}. "sectional status" lists them.`)] : []),
    ...(summary.set_aside.length ? [html("li", "warn", `Documents are set aside. "sectional aside" lists them.`)] : []),
  );
}

/** The names that hold the search box's text, with an equal one first. */
function matches() {
  const text = searchBox.value.trim().toLowerCase();
  return names.filter((name) => name.includes(text)).sort((a, b) => Number(b === text) - Number(a === text));
}

function drawPicker() {
  const found = matches();
  const shown = [...new Set([...found.slice(0, MOST_OPTIONS), chosen])];
  if (String([...picker.options].map((option) => option.value)) !== String(shown)) {
    picker.replaceChildren(...shown.map((name) => new Option(name)));
  }
  picker.value = chosen;
  const matching = searchBox.value ? `${count(found.length)} of ${count(names.length)} match. ` : "";
  const isCut = found.length > MOST_OPTIONS || names.length < databaseCount;
  byId("matches").textContent = matching + (isCut ? `The list has ${count(shown.length)} of ${count(databaseCount)} databases.` : "");
}

/** @type {(job: Job) => HTMLElement} */
function jobLine(job) {
  const line = html("p", "", `${job.title}: `, html("span", tone(job.state), job.step ? `${job.state}, ${job.step.stage}` : job.state));
  if (job.state === "running") {
    const bar = document.createElement("progress");
    Object.assign(bar, { max: Math.max(job.documents, 1), value: job.copied });
    line.append(bar, `${count(job.copied)} of ${count(job.documents)}`);
  }
  const trouble = job.error ?? job.waiting_for;
  if (trouble) line.append(" ", html("span", "bad", trouble));
  return line;
}

async function refresh() {
  const asked = chosen;
  // CouchDB's own databases begin with an underscore, and are not the first that one wants to see.
  const paths = ["summary", `status?limit=1&start=${encodeURIComponent(asked || "a")}`, "jobs"];
  const [summary, status, { jobs }] = /** @type {[Summary, Status, {jobs: Job[]}]} */ (await Promise.all(paths.map(get)));
  if (asked !== chosen) return;
  const db = status.databases[0] ?? { name: "", shards: [] };
  [names, chosen, databaseCount] = [status.all_databases, db.name, summary.databases];
  drawHealth(summary);
  drawPicker();
  const steps = jobs.flatMap((job) => (job.step?.db === db.name ? job.step.from : []));
  drawRing(summary, db.shards, steps.map((shard) => shard.range));
  drawTables(summary, db.shards);
  const rest = jobs.length > MOST_JOBS ? [`And ${jobs.length - MOST_JOBS} earlier ones. "sectional jobs" lists them.`] : [];
  const hints = (jobs.length ? rest : ["None"]).map((hint) => html("p", "hint", hint));
  byId("jobs").replaceChildren(...jobs.slice(-MOST_JOBS).reverse().map(jobLine), ...hints);
}

async function update() {
  try {
    await refresh();
  } catch (error) {
    byId("verdict").className = "bad";
    byId("verdict").textContent = `No answer, so this page is out of date (${error})`;
  }
}

async function locate() {
  const id = idBox.value;
  const home = id && await get(`locate?db=${encodeURIComponent(chosen)}&id=${encodeURIComponent(id)}`).catch((error) => error.message);
  if (id !== idBox.value) return;
  byId("home").textContent = home.range ? `${home.range} on ${home.copies.join(", ")}` : home;
  const turn = parseInt(home.hash ?? "0", 16) / 2 ** 32;
  const [[x1, y1], [x2, y2]] = home.range ? [point(turn, 64), point(turn, 158)] : [[0, 0], [0, 0]];
  for (const [name, value] of Object.entries({ x1, y1, x2, y2 })) needle.setAttribute(name, String(value));
}

/** @type {(db: string) => Promise<unknown>} */
function choose(db) {
  chosen = db;
  drawPicker();
  return Promise.all([update(), locate()]);
}

picker.addEventListener("change", () => choose(picker.value));
searchBox.addEventListener("input", () => {
  const first = searchBox.value && matches()[0];
  return first && first !== chosen ? choose(first) : drawPicker();
});
idBox.addEventListener("input", locate);
byId("locate").addEventListener("submit", (event) => event.preventDefault());
for (;;) {
  await update();
  await new Promise((resolve) => setTimeout(resolve, REFRESH_MS));
}
