// A PouchDB device syncs with one CouchDB, and after an import with the cluster that has taken its place.
import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import http from "pouchdb-adapter-http";
import memory from "pouchdb-adapter-memory";
import core from "pouchdb-core";
import replication from "pouchdb-replication";

const PouchDB = core.plugin(http).plugin(memory).plugin(replication);
const [sectional, oldUrl, newUrl] = process.argv.slice(2);
const [old, cluster] = [oldUrl, newUrl].map((url) => new PouchDB(`${url}/notes`));
const [phone, drawer] = ["phone", "drawer"].map((name) => new PouchDB(name, { adapter: "memory" }));
const bringIn = () => execFileSync(sectional, ["import", oldUrl, "--keep-identity", "--url", newUrl]);
const write = (db, prefix, count) => db.bulkDocs([...Array(count).keys()].map((n) => ({ _id: `${prefix}${n}` })));

/** The ids that a replication offers to its target. */
async function offered(source, target) {
  const [ids, revsDiff] = [[], target.revsDiff];
  target.revsDiff = (asked, ...rest) => (ids.push(...Object.keys(asked)), revsDiff.call(target, asked, ...rest));
  await source.replicate.to(target);
  target.revsDiff = revsDiff;
  return ids.sort();
}

await write(old, "early", 150);
await drawer.replicate.from(old);
await write(phone, "own", 150);
await phone.replicate.to(old);
bringIn();
await write(old, "seen", 1);
await phone.replicate.from(old);
await phone.replicate.to(old);
await write(old, "unseen", 2);
bringIn();

await write(cluster, "later", 1);
await write(phone, "offline", 1);
assert.deepEqual(await offered(phone, cluster), ["offline0"]);
assert.deepEqual(await offered(cluster, phone), ["later0", "offline0", "seen0", "unseen0", "unseen1"]);
// This one last synced before the first round, so it reads everything.
assert.equal((await offered(cluster, drawer)).length, 305);
for (const db of [phone, drawer, cluster]) assert.equal((await db.info()).doc_count, 305);
console.log("passed");
