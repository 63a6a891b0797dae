// New devices pull a database, each as its own user. Prints the seconds that they took.
import assert from "node:assert/strict";
import http from "pouchdb-adapter-http";
import memory from "pouchdb-adapter-memory";
import core from "pouchdb-core";
import replication from "pouchdb-replication";

const PouchDB = core.plugin(http).plugin(memory).plugin(replication);
const [url, documents, ...cookies] = process.argv.slice(2);

async function pull(cookie, number) {
  const fetch = (target, options) => {
    options.headers.set("Cookie", cookie);
    return PouchDB.fetch(target, options);
  };
  const device = new PouchDB(`device${number}`, { adapter: "memory" });
  const result = await device.replicate.from(new PouchDB(url, { fetch, skip_setup: true }));
  assert.equal(result.docs_written, Number(documents));
}

const began = performance.now();
await Promise.all(cookies.map(pull));
console.log((performance.now() - began) / 1000);
