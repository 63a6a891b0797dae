// An application on nano, with nothing in it that knows of shards.
import assert from "node:assert/strict";
import nano from "nano";

const server = nano(process.argv[2]);
await server.db.create("shop");
assert.ok((await server.db.list()).includes("shop"));
const shop = server.use("shop");
await shop.bulk({ docs: [...Array(30).keys()].map((n) => ({ _id: `item/${n}`, price: n })) });
await shop.insert({ views: { prices: { map: "function (doc) { emit(doc.price % 2, doc.price); }", reduce: "_sum" } } }, "_design/shop");
assert.deepEqual((await shop.view("shop", "prices", { group: true })).rows.map((row) => row.value), [210, 225]);
assert.deepEqual((await shop.fetch({ keys: ["item/7", "item/3"] })).rows.map((row) => row.doc.price), [7, 3]);
await shop.createIndex({ index: { fields: ["price"] } });
assert.deepEqual((await shop.find({ selector: { price: { $gte: 28 } }, sort: ["price"], fields: ["_id"] })).docs, [{ _id: "item/28" }, { _id: "item/29" }]);

const { rev } = await shop.attachment.insert("item/1", "photo", Buffer.from([1, 2, 3]), "image/png", { rev: (await shop.get("item/1"))._rev });
assert.deepEqual([...(await shop.attachment.get("item/1", "photo"))], [1, 2, 3]);
const since = (await shop.info()).update_seq;
await assert.rejects(shop.insert({ _id: "item/1" }), { statusCode: 409 });
await shop.destroy("item/1", rev);
assert.deepEqual((await shop.changes({ since })).results.map((row) => [row.id, row.deleted]), [["item/1", true]]);
await server.db.destroy("shop");
console.log("passed");
