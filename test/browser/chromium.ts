import { existsSync } from "node:fs";
import { delimiter, join } from "node:path";
import { type BrowserContextOptions, chromium } from "playwright-core";
import { onTestFinished } from "vitest";

function findChromium() {
  const folders = (process.env.PATH ?? "").split(delimiter);
  const names = ["chromium", "chromium-browser", "google-chrome"];
  const path =
    process.env.MOESHIFT_TEST_CHROMIUM ||
    names.flatMap((name) => folders.map((folder) => join(folder, name))).find(existsSync);
  if (!path)
    throw new Error("These tests need Chromium. Install it on PATH, or set MOESHIFT_TEST_CHROMIUM to its path.");
  return path;
}

/** Opens a page in a browser of its own. `complaints` collects errors, policy violations and requests to elsewhere. */
export async function open(url: string, options: BrowserContextOptions = {}) {
  const browser = await chromium.launch({ executablePath: findChromium(), args: ["--disable-quic"] });
  onTestFinished(() => browser.close());
  const page = await browser.newPage(options);
  page.setDefaultTimeout(120_000);
  const complaints: string[] = [];
  page.on("pageerror", ({ message }) => complaints.push(message));
  page.on("console", (message) => {
    // The page expects some polls to be refused or to fail.
    if (message.type() === "error" && !message.location().url.includes("/state?")) complaints.push(message.text());
  });
  page.on("request", (request) => {
    const isOwnRead = request.method() === "GET" && new URL(request.url()).origin === new URL(url).origin;
    if (!isOwnRead) complaints.push(`${request.method()} ${request.url()}`);
  });
  await page.goto(url);
  return { page, complaints, texts: (selector: string) => page.locator(selector).allInnerTexts() };
}
