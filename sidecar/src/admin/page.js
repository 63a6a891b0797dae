// Draws the status page, and keeps it current. Names from the cluster only ever become text nodes.

/**
 * @typedef {{node: string, state: string, docs: ?number, bytes: ?number, lag: ?number, problem: ?string}} Copy
 * @typedef {{range: string, phase: string, copies: Copy[]}} Shard
 * @typedef {{name: string, url: string, zone: ?string, state: string, problem: ?string}} NodeStatus
 * @typedef {{map_version: number, healthy: boolean, problems: string[], proxies: string[], nodes: NodeStatus[],
 *   databases: {name: string, shards: Shard[]}[], all_databases: string[]}} Status
 * @typedef {{id: string, title: string, state: string, documents: number, copied: number, error: ?string,
 *   waiting_for: ?string, step: ?{db: string, stage: string, from: {range: string}[]}}} Job
 */

const REFRESH_MS = 2000;
// Blues, greens and purples: red and amber are kept for trouble.
const HUES = [215, 165, 275, 195, 120, 245, 310, 90];

/** @type {(id: string) => HTMLElement} */
const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));
const picker = /** @type {HTMLSelectElement} */ (byId("db"));
const idBox = /** @type {HTMLInputElement} */ (byId("id"));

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
  return ["down", "missing", "refused", "failed"].includes(state) ? "bad" : "warn";
}

/** @type {(status: Status, node: string) => string} */
function colour(status, node) {
  const at = status.nodes.findIndex((other) => other.name === node);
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

/** @type {(status: Status, shards: Shard[], moving: string[]) => void} */
function drawRing(status, shards, moving) {
  const n = Math.max(1, ...shards.map((shard) => shard.copies.length));
  const width = Math.min(26, 78 / n);
  const arcs = shards.flatMap((shard) => shard.copies.map((copy, at) => {
    const fill = tone(copy.state) === "good" ? colour(status, copy.node) : `var(--${tone(copy.state)})`;
    const d = arc(shard.range, 148 - at * width, 150 - (at + 1) * width);
    return svg("path", { d, fill, class: "copy" }, svg("title", {}, `${shard.range} on ${copy.node}: ${copy.state}`));
  }));
  const marks = moving.map((range) => svg("path", { d: arc(range, 157, 152), class: "moving" }, svg("title", {}, `${range} is in a job`)));
  const docs = shards.reduce((sum, shard) => sum + Math.max(0, ...shard.copies.map((copy) => copy.docs ?? 0)), 0);
  const labels = [svg("text", { class: "big", y: 2 }, docs.toLocaleString("en")), svg("text", { y: 20 }, `documents, q=${shards.length}, n=${n}`)];
  byId("ring").replaceChildren(...arcs, ...marks, ...labels, needle);
}

/** @type {(id: string, heads: string[], rows: HTMLElement[][]) => void} */
function drawTable(id, heads, rows) {
  const head = html("tr", "", ...heads.map((text) => html("th", "", text)));
  byId(id).replaceChildren(head, ...rows.map((cells) => html("tr", "", ...cells)));
}

/** @type {(copy: Copy | undefined) => HTMLElement} */
function copyCell(copy) {
  if (!copy) return html("td", "");
  const facts = copy.docs === null ? [] : [`${copy.docs.toLocaleString("en")} docs`, size(copy.bytes ?? 0)];
  const trouble = copy.state === "in_sync" ? [] : [copy.state + (copy.lag ? ` by ${copy.lag}` : "")];
  const cell = html("td", trouble.length ? tone(copy.state) : "", [...trouble, ...facts].join(", "));
  cell.title = copy.problem ?? "";
  return cell;
}

/** @type {(status: Status, shards: Shard[]) => void} */
function drawTables(status, shards) {
  drawTable("nodes", ["Node", "State", "Address", "Zone", "Copies", "Size", "Lag"], status.nodes.map((node) => {
    const copies = shards.flatMap((shard) => shard.copies).filter((copy) => copy.node === node.name);
    /** @type {(name: "bytes" | "lag") => number} */
    const total = (name) => copies.reduce((sum, copy) => sum + (copy[name] ?? 0), 0);
    const swatch = html("span", "swatch");
    swatch.style.background = colour(status, node.name);
    const figures = node.state === "down" ? ["", ""] : [size(total("bytes")), String(total("lag"))];
    const state = html("td", tone(node.state), node.state);
    state.title = node.problem ?? "";
    return [html("td", "", swatch, node.name), state, ...[node.url, node.zone ?? "", String(copies.length), ...figures].map((text) => html("td", "", text))];
  }));
  drawTable("copies", ["Range", ...status.nodes.map((node) => node.name)], shards.map((shard) => [
    html("td", "", shard.range),
    ...status.nodes.map((node) => copyCell(shard.copies.find((copy) => copy.node === node.name))),
  ]));
}

/** @type {(job: Job) => HTMLElement} */
function jobLine(job) {
  const line = html("p", "", `${job.title}: `, html("span", tone(job.state), job.step ? `${job.state}, ${job.step.stage}` : job.state));
  if (job.state === "running") {
    const bar = document.createElement("progress");
    Object.assign(bar, { max: Math.max(job.documents, 1), value: job.copied });
    line.append(bar, `${job.copied.toLocaleString("en")} of ${job.documents.toLocaleString("en")}`);
  }
  line.append(html("span", "bad", ` ${job.error ?? job.waiting_for ?? ""}`));
  return line;
}

async function refresh() {
  // CouchDB's own databases begin with an underscore, and are not the first that one wants to see.
  const asked = picker.value;
  /** @type {[Status, {jobs: Job[]}]} */
  const [status, { jobs }] = await Promise.all([get(`status?limit=1&start=${encodeURIComponent(asked || "a")}`), get("jobs")]);
  if (asked !== picker.value) return;
  const db = status.databases[0] ?? { name: "", shards: [] };
  if (String([...picker.options].map((option) => option.value)) !== String(status.all_databases)) {
    picker.replaceChildren(...status.all_databases.map((name) => new Option(name)));
  }
  picker.value = db.name;
  const down = status.nodes.filter((node) => node.state === "down").length;
  byId("verdict").className = status.healthy ? "good" : down ? "bad" : "warn";
  byId("verdict").textContent = status.healthy ? "Healthy" : down ? `${down} of ${status.nodes.length} nodes down` : "Not in sync";
  byId("facts").textContent = `map version ${status.map_version} · databases: ${status.all_databases.length} · proxies: ${status.proxies.length}`;
  byId("problems").replaceChildren(...status.problems.map((problem) => html("li", "", problem)));
  const steps = jobs.flatMap((job) => (job.step?.db === db.name ? job.step.from : []));
  drawRing(status, db.shards, steps.map((shard) => shard.range));
  drawTables(status, db.shards);
  byId("jobs").replaceChildren(...(jobs.length ? jobs.slice(-5).reverse().map(jobLine) : [html("p", "hint", "None")]));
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
  const home = id && await get(`locate?db=${encodeURIComponent(picker.value)}&id=${encodeURIComponent(id)}`).catch((error) => error.message);
  if (id !== idBox.value) return;
  byId("home").textContent = home.range ? `${home.range} on ${home.copies.join(", ")}` : home;
  const turn = parseInt(home.hash ?? "0", 16) / 2 ** 32;
  const [[x1, y1], [x2, y2]] = home.range ? [point(turn, 64), point(turn, 158)] : [[0, 0], [0, 0]];
  for (const [name, value] of Object.entries({ x1, y1, x2, y2 })) needle.setAttribute(name, String(value));
}

picker.addEventListener("change", () => Promise.all([update(), locate()]));
idBox.addEventListener("input", locate);
byId("locate").addEventListener("submit", (event) => event.preventDefault());
for (;;) {
  await update();
  await new Promise((resolve) => setTimeout(resolve, REFRESH_MS));
}
