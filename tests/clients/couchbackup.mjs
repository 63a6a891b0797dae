// A backup of one sharded database, restored into another.
import assert from "node:assert/strict";
import { createReadStream, createWriteStream } from "node:fs";
import { finished } from "node:stream/promises";
import { promisify } from "node:util";
import couchbackup from "@cloudant/couchbackup";
import nano from "nano";

const server = nano(process.argv[2]);
// pouchdb-server does not understand this tool's login. Its databases are open to all.
const url = "express-pouchdb" in (await server.info()) ? new URL(process.argv[2]).origin : process.argv[2];
await server.db.create("saved");
await server.db.create("restored", { q: 3 });
await server.use("saved").bulk({ docs: [...Array(700).keys()].map((n) => ({ _id: `d${n}`, n, _deleted: n % 100 === 0 })) });
const file = createWriteStream("backup.txt");
await promisify(couchbackup.backup)(`${url}/saved`, file, {});
await finished(file.end());
await promisify(couchbackup.restore)(createReadStream("backup.txt"), `${url}/restored`, {});
const [saved, restored] = await Promise.all(["saved", "restored"].map((db) => server.use(db).list({ include_docs: true })));
assert.equal(saved.rows.length, 693);
assert.deepEqual(restored.rows, saved.rows);
console.log("passed");
