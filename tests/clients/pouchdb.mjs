// PouchDB syncs with the cluster: live, both ways, and from its checkpoint, also after a split.
import assert from "node:assert/strict";
import { setTimeout as pause } from "node:timers/promises";
import http from "pouchdb-adapter-http";
import memory from "pouchdb-adapter-memory";
import core from "pouchdb-core";
import replication from "pouchdb-replication";

const PouchDB = core.plugin(http).plugin(memory).plugin(replication);
const remote = new PouchDB(`${process.argv[2]}/synced`);
const [phone, laptop] = ["phone", "laptop"].map((name) => new PouchDB(name, { adapter: "memory" }));

async function until(check) {
  for (const deadline = Date.now() + 120000; !(await check().catch(() => false)); await pause(50)) {
    assert.ok(Date.now() < deadline, `gave up waiting for ${check}`);
  }
}

const note = { content_type: "text/plain", data: btoa("hello") };
await phone.bulkDocs([...Array(150).keys()].map((n) => ({ _id: `doc ${n}/é`, n })));
await phone.bulkDocs([{ _id: "shared" }, { _id: "doomed" }, { _id: "file", _attachments: { note } }]);
await phone.sync(remote);
await laptop.sync(remote);
assert.equal((await laptop.info()).doc_count, 153);
assert.equal((await laptop.getAttachment("file", "note")).toString(), "hello");

for (const db of [phone, laptop]) await db.put({ ...(await db.get("shared")), by: db.name });
const live = [phone, laptop].map((db) => db.sync(remote, { live: true, retry: true }));
await phone.remove(await phone.get("doomed"));
await laptop.put({ _id: "news" });
await until(() => phone.get("news"));
await until(async () => (await laptop.allDocs({ keys: ["doomed"] })).rows[0].value.deleted);
for (const db of [phone, laptop, remote]) await until(async () => (await db.get("shared", { conflicts: true }))._conflicts.length === 1);
await Promise.all(live.map((sync) => (sync.cancel(), sync)));
await phone.replicate.from(remote);

const admin = (path, body) => remote.fetch(`/_sectional/${path}`, body && { method: "POST", body: JSON.stringify(body), headers: new Headers({ "content-type": "application/json" }) }).then((reply) => reply.json());
const job = await admin("jobs", { order: { type: "split", db: "synced", range: "00000000-3fffffff" } });
await until(async () => (await admin(`jobs/${job.id}`)).state === "done");
await remote.put({ _id: "last" });
let offered = 0;
const revsDiff = phone.revsDiff.bind(phone);
phone.revsDiff = (asked, ...rest) => ((offered += Object.keys(asked).length), revsDiff(asked, ...rest));
assert.equal((await phone.replicate.from(remote)).docs_written, 1);
assert.ok(offered >= 1 && offered < 20, `${offered} changes were read again`);
console.log("passed");
