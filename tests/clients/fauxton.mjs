// Drives Fauxton in Chromium: adds a setting and an admin, and changes that admin's password.
import { execFileSync } from "node:child_process";
import { chromium } from "playwright-core";

const { origin, username, password } = new URL(process.argv[2]);
const executablePath = process.env.CHROMIUM ?? execFileSync("sh", ["-c", "command -v chromium"], { encoding: "utf8" }).trim();
const browser = await chromium.launch({ executablePath, args: ["--disable-gpu", "--disable-quic"] });
try {
  const page = await browser.newPage();
  page.setDefaultTimeout(90000);
  const visit = async (name, secret, route) => {
    await page.request.post(`${origin}/_session`, { data: { name, password: secret } });
    await page.goto("about:blank");
    await page.goto(`${origin}/_utils/#/${route}`);
  };
  const submit = async (button) => {
    const stored = page.waitForResponse((response) => response.request().method() === "PUT");
    await page.locator(button).click();
    if ((await stored).status() !== 200) throw new Error(await (await stored).text());
  };

  await visit(username, password, "_config");
  await page.getByText("Add Option").first().click();
  await page.locator("input[name=section]").fill("shop");
  await page.locator("input[name=name]").fill("currency");
  await page.locator("input[name=value]").fill("EUR");
  await submit("#add-option-popover .btn, #add-option-popover button");

  await visit(username, password, "addAdmin");
  await page.locator("#username").fill("second");
  await page.locator("#password").fill("first");
  await submit("#create-admin");

  await visit("second", "first", "changePassword");
  await page.locator("#password").fill("changed");
  await page.locator("#password-confirm").fill("changed");
  await submit("#change-password [type=submit]");
} finally {
  await browser.close();
}
