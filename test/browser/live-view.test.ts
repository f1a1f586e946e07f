import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, it } from "vitest";
import { range } from "../../src/support/collections.js";
import { resource, run, start, writeManifest } from "../cli/support.js";
import { World } from "../controllers/world.js";
import { setStatus, subjects, viewOf } from "../gateway/view/support.js";
import { eventually } from "../support/eventually.js";
import { fixtureFolder, scratchFolder } from "../support/fixtures.js";
import { open } from "./chromium.js";

const tiers = [{ name: "chat", timeToFirstToken: "500ms", timePerToken: "25ms" }, { name: "batch" }];

it("shows a real run to whoever has the control key: shards, a switch, a rollout, and its end", async () => {
  const folder = scratchFolder();
  writeFileSync(join(folder, "in.jsonl"), '{"prompt": "a private prompt"}\n');
  const secret = { apiVersion: "v1", kind: "Secret", metadata: { name: "keys" } };
  const manifest = [
    { ...secret, stringData: { api: "private-api", control: "private-control" } },
    resource("GPUPool", "local", { accelerator: "cpu", devicesPerNode: 2, maxNodes: 1 }),
    resource("MoEService", "demo", {
      ...{ pool: "local", model: { path: fixtureFolder("qwen3-moe") }, layout: "ep", tiers },
      gateway: { apiKeysSecret: { name: "keys", key: "api" }, controlKeySecret: { name: "keys", key: "control" } },
    }),
    resource("RolloutJob", "job", {
      ...{ service: "demo", prompts: { path: "in.jsonl" }, output: { path: "out.jsonl" } },
      ...{ samplesPerPrompt: 3, sampling: { maxTokens: 8, ignoreEos: true } },
    }),
  ];
  const up = start(["up", "-f", writeManifest(manifest, folder), "--port", "0"]);
  const [, server] = await up.prints(/Live view: (\S+)\/view\//);
  const { page, complaints, texts } = await open(server);

  await page.getByLabel("Control key").fill("private-api");
  await page.keyboard.press("Enter");
  await page.getByText("That is not the service's control key.").waitFor();
  expect(await page.locator("main").isVisible()).toBe(false);
  await page.getByLabel("Control key").fill("private-control");
  await page.getByRole("button", { name: "Open" }).click();
  await eventually(async () =>
    expect(await texts(".rank figcaption")).toEqual(["experts 0–3", "all 8 heads", "experts 4–7", "all 8 heads"]),
  );
  await page.locator("#rollouts").getByText("3/3 samples · 24 tokens").waitFor();

  const reason = '<img src="x" onerror="alert(1)"> & </script>';
  expect(await run(["switch", "demo", "--to", "tp", "--reason", reason, "--server", server])).toMatchObject({
    code: 0,
  });
  await page
    .locator("#switches")
    .getByText(/^paused \d/)
    .waitFor();
  expect(await page.locator("#switches .reason").textContent()).toBe(reason);
  await page.getByText("slice 2/2 of all 8 experts").waitFor();
  await page.getByText("0 in tp").waitFor();

  const headers = { authorization: "Bearer private-control" };
  expect(await (await fetch(`${server}/view/state`, { headers })).text()).not.toContain("private");
  expect((await fetch(`${server}/view/state`)).status).toBe(401);
  up.child.kill("SIGINT");
  await page.getByText("The gateway does not answer").waitFor();
  expect(await page.locator("#switches .reason").isVisible()).toBe(true);
  expect(complaints).toEqual([]);
});

/** Two units of two eight-device nodes in different layouts, with a tier over its goal and a training job. */
async function busyWorld() {
  const world = await World.create(0, { devicesPerNode: 8 });
  for (const index of range(4)) await world.setNode(`ip-10-0-${index}-200.eu-central-1.compute.internal`, {}, {}, "8");
  await world.applyService({ layout: "ep", units: { min: 2 }, tiers });
  await world.untilReady();
  const view = await viewOf(world);
  await world.requestSwitch("s", { unit: 1, to: "tp", reason: "x".repeat(300) });
  await world.untilSwitch("s", "Succeeded");
  const training = { prompts: { path: "/p" }, reward: { exactMatch: {} }, steps: 20, checkpoints: { path: "/c" } };
  await world.apply("TrainingJob", "train", { service: "demo", ...training });
  const history = range(20).map((index) => ({ step: index + 1, reward: index / 20 }));
  await setStatus(world, "TrainingJob", "train", { phase: "Succeeded", step: 20, history });
  for (const step of range(30)) {
    world.engines.signals.running = step + 1;
    const load = { tier: "chat", queued: 0, active: { 0: 1 }, arrivalsPerSecond: 1 };
    const latency = { timeToFirstTokenMs: 200, timePerTokenMs: 11 + step };
    world.bus.publish(subjects.gatewayReports, { instance: "g", tiers: [{ ...load, ...latency }] });
    await world.clock.advance(500);
  }
  await view.look();
  return view.serve();
}

it("draws a large service in light and dark, and fits a phone", async () => {
  const { page, complaints, texts } = await open(`${await busyWorld()}/view`, {
    viewport: { width: 1400, height: 900 },
  });
  await page.getByText("0.950 at step 20").waitFor();
  expect(await texts(".unit > .line")).toEqual(["Unit 0\nep\nServing", "Unit 1\ntp\nServing"]);
  expect(await page.locator(".rank").count()).toBe(32);
  expect(await texts(".tier:first-child figcaption")).toEqual([
    "First token\n200 ms\ngoal 500 ms",
    "Per token\n40 ms\nover its goal of 25 ms",
  ]);

  // Pointing at one chart reads every chart at that moment.
  await page.locator("#load .u-over").hover();
  await eventually(async () => expect((await texts(".tier:first-child .reading"))[1]).toMatch(/^[12]\d ms$/));

  /** Whether the batch chart has a line in the colour that the style sheet now gives the layout. */
  const isPainted = (layout: string) =>
    page.evaluate((layout) => {
      const colour = getComputedStyle(document.documentElement).getPropertyValue(`--${layout}`);
      const canvas = document.querySelector<HTMLCanvasElement>("#load canvas");
      const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
      const wanted = [1, 3, 5].map((at) => Number.parseInt(colour.slice(at, at + 2), 16));
      return data.some((_, at) => at % 4 === 0 && wanted.every((part, i) => Math.abs(data[at + i] - part) < 3));
    }, layout);
  const backgrounds = new Set();
  for (const colorScheme of ["light", "dark"] as const) {
    await page.emulateMedia({ colorScheme });
    await eventually(async () => expect([await isPainted("tp"), await isPainted("cp")]).toEqual([true, false]));
    backgrounds.add(await page.evaluate(() => getComputedStyle(document.body).backgroundColor));
  }
  expect(backgrounds.size).toBe(2);

  await page.setViewportSize({ width: 320, height: 640 });
  const rightEdge = () =>
    page.evaluate(() =>
      Math.max(...[...document.querySelectorAll("body *")].map((one) => one.getBoundingClientRect().right)),
    );
  await eventually(async () => expect(await rightEdge()).toBeLessThanOrEqual(320));
  expect(complaints).toEqual([]);

  const injection = page.evaluate(() => (document.body.innerHTML = "<b>markup</b>"));
  await expect(injection).rejects.toThrow("TrustedHTML");
});
