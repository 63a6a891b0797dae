// Drives the status page in Chromium, and leaves screenshots of it in a directory.
import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { chromium } from "playwright-core";

const [url, home, shots] = process.argv.slice(2);
const { origin, username, password } = new URL(url);
const executablePath = process.env.CHROMIUM ?? execFileSync("sh", ["-c", "command -v chromium"], { encoding: "utf8" }).trim();
const browser = await chromium.launch({ executablePath, args: ["--disable-gpu", "--disable-quic"] });
try {
  const page = await browser.newPage({ httpCredentials: { username, password }, viewport: { width: 1240, height: 820 } });
  page.setDefaultTimeout(90000);
  const faults = [];
  page.on("pageerror", (error) => faults.push(error.message));
  page.on("request", (request) => (request.url().startsWith(origin) && request.method() === "GET") || faults.push(request.url()));
  await page.goto(`${origin}/_sectional`);
  await page.getByText("1 of 4 nodes down").waitFor();
  await page.getByText("running, copy").waitFor();
  assert.equal(await page.locator("#ring .copy").count(), 24);
  assert.equal(await page.locator("#ring .moving").count(), 1);
  assert.equal(await page.locator("#copies td.bad").count(), 6);
  assert.equal(await page.locator('#ring .copy[fill="url(#bad)"]').count(), 6);
  const sign = (cell) => page.locator(cell).first().evaluate((element) => getComputedStyle(element, "::before").content);
  assert.notEqual(await sign("#nodes td.bad"), await sign("#nodes td.good"));
  // A node has 6 copies of orders, and 64 of wide.
  const copies = await page.locator("#nodes td:nth-child(6)").allInnerTexts();
  assert.ok(copies.length === 4 && copies.every((text) => Number(text) >= 6 + 64), String(copies));
  await page.locator("#proxies").getByText("runs the jobs").waitFor();
  await page.locator("#facts").getByText("last backup: none · replications: none").waitFor();
  assert.deepEqual(await page.locator("#nodes td:nth-child(10)").allInnerTexts(), ["0", "0", "", "0"]);
  await page.locator("#problems").getByText("wide: down").waitFor();

  await page.locator("#id").fill("<img src=x onerror=fail()>");
  await page.locator("#home").getByText(" on node").waitFor();
  await page.locator("#id").fill("order-00042");
  await page.locator("#home").getByText(home).waitFor();
  const before = await page.locator("#jobs").innerText();
  await page.waitForFunction((before) => document.getElementById("jobs").innerText !== before, before);
  await page.screenshot({ path: `${shots}/status.png`, fullPage: true });

  await page.locator("#search").fill("WID");
  await page.locator("#matches").getByText("1 of ").waitFor();
  assert.deepEqual(await page.locator("#db option").allInnerTexts(), ["wide"]);
  await page.getByText("q=256").waitFor();
  assert.equal(await page.locator("#copies tr").count(), 257);
  assert.ok(await page.evaluate(() => document.documentElement.scrollWidth <= innerWidth && document.body.scrollHeight < 1400));
  const proxies = await page.locator("h2:text-is('Proxies')").boundingBox();
  const jobs = await page.locator("h2:text-is('Jobs')").boundingBox();
  const rest = (await page.evaluate(() => document.body.scrollHeight)) - (jobs.y - proxies.y);
  assert.ok(rest < 1200, `all but the proxies takes ${rest} pixels`);
  await page.screenshot({ path: `${shots}/status-256.png` });
  assert.deepEqual(faults, []);
  console.log("passed");
} finally {
  await browser.close();
}
