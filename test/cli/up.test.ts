import { readFileSync, statSync, truncateSync, writeFileSync } from "node:fs";
import { createServer, get } from "node:http";
import { join } from "node:path";
import { describe, expect, it, onTestFinished } from "vitest";
import { at, range } from "../../src/support/collections.js";
import { listen } from "../../src/support/http.js";
import { eventually } from "../support/eventually.js";
import { copyFixture, fixtureFolder, loadExpected, scratchFolder } from "../support/fixtures.js";
import { startNats, startRedis } from "../support/servers.js";
import { resource, run, start, stillRunning, writeManifest } from "./support.js";

const pool = (devicesPerNode = 1) => resource("GPUPool", "local", { accelerator: "cpu", devicesPerNode, maxNodes: 2 });
const service = (spec: object = {}, name = "demo") =>
  resource("MoEService", name, { pool: "local", model: { path: fixtureFolder("qwen3-moe") }, layout: "ep", ...spec });
const job = (spec: object = {}) =>
  resource("RolloutJob", "job", {
    service: "demo",
    prompts: { path: "in.jsonl" },
    output: { path: "out/out.jsonl" },
    ...spec,
  });
const upArgs = (file: string, ...more: string[]) => ["up", "-f", file, "--port", "0", ...more];
const reference = at(loadExpected("qwen3-moe").cases, 0);

async function complete(url: string, model = "demo", headers = {}) {
  const body = {
    model,
    prompt: reference.prompt_token_ids,
    max_tokens: 24,
    temperature: 0,
    ignore_eos: true,
    return_token_ids: true,
  };
  const response = await fetch(`${url}/v1/completions`, {
    method: "POST",
    headers: { "content-type": "application/json", ...headers },
    body: JSON.stringify(body),
  });
  return response.ok ? (await response.json()).choices[0].token_ids : response.status;
}

describe("moeshift up", () => {
  it("runs a rollout and a switch to their end, and tells of them without logs", async () => {
    const folder = scratchFolder();
    writeFileSync(
      join(folder, "in.jsonl"),
      range(3)
        .map(() => `${JSON.stringify({ prompt: reference.prompt_token_ids })}\n`)
        .join(""),
    );
    const sampling = { maxTokens: 24, temperature: 0, ignoreEos: true };
    const toTp = resource("LayoutSwitch", "to-tp", { service: "demo", to: "tp", reason: "to see it" });
    const file = writeManifest(
      [pool(2), service({ nodesPerUnit: 2 }), toTp, job({ samplesPerPrompt: 2, sampling })],
      folder,
    );

    const { code, stdout, stderr } = await run(upArgs(file, "--exit-when-done"));
    expect({ code, stderr }).toEqual({ code: 0, stderr: "" });
    expect(stdout).toContain("Switching demo unit 0 ep → tp: to see it");
    expect(stdout).toMatch(/switched ep → tp in .* by overlapped: paused .*, moved [\d.]+ kB.*, recomputed 0 tokens/);
    expect(stdout).toMatch(/Summary: 6 samples, 1 switch by overlapped \(.*recomputed 0 tokens\)/);
    const lines = readFileSync(join(folder, "out/out.jsonl"), "utf8").trim().split("\n");
    expect(lines.map((line) => JSON.parse(line).token_ids)).toEqual(range(6).map(() => reference.token_ids));
  });

  it("answers status and switch, outlives a killed agent, and leaves no process after Ctrl-C", async () => {
    const up = start(upArgs(writeManifest([pool(), service()])));
    const [, url = ""] = await up.prints(/ready in ep at (\S+)/);

    const switched = await run(["switch", "demo", "--to", "tp", "--nodes", "2", "--server", url]);
    expect(switched).toMatchObject({
      code: 0,
      stdout: expect.stringContaining("switched ep on 1 node → tp on 2 nodes"),
    });
    expect(await run(["switch", "demo", "--to", "ep", "--unit", "4", "--server", url])).toMatchObject({
      code: 1,
      stderr: expect.stringContaining("service demo has no unit 4"),
    });
    const { stdout: overview } = await run(["status", "--server", url]);
    expect(overview).toMatch(/demo 0 +Serving +tp +local-0, local-1/);
    expect(overview).toMatch(/STRATEGY +PAUSE +MOVED +RECOMPUTED.*\n.*Succeeded +overlapped .* kB +0 tokens/);
    expect(JSON.parse((await run(["status", "--server", url, "-o", "json"])).stdout)).toMatchObject({
      services: [{ name: "demo", ready: true, units: [{ layout: "tp" }] }],
      switches: [{ from: "ep", to: "tp", phase: "Succeeded" }, { phase: "Failed" }],
    });

    process.kill(
      at(
        up.pods().filter(({ role }) => role === "agent"),
        0,
      ).pid,
      "SIGKILL",
    );
    await up.prints(/ready again in tp/);
    expect(await complete(url)).toEqual(reference.token_ids);

    const pods = up.pods();
    expect(pods).toHaveLength(3);
    up.child.kill("SIGINT");
    expect(await up.ended).toMatchObject({ code: 0, stderr: "" });
    expect(stillRunning(pods)).toEqual([]);
  });

  it("serves two services through NATS and Redis, keeps web pages out, and leaves no process when killed", async () => {
    const [nats, redis] = await Promise.all([startNats(), startRedis()]);
    onTestFinished(async () => void (await Promise.all([nats.stop(), redis.stop()])));
    const secret = { apiVersion: "v1", kind: "Secret", metadata: { name: "keys" }, stringData: { all: "sesame" } };
    const locked = service({ gateway: { apiKeysSecret: { name: "keys", key: "all" } } }, "locked");
    const up = start(
      upArgs(writeManifest([pool(), service(), secret, locked]), "--nats", nats.url, "--redis", redis.url),
    );
    const [, url = ""] = await up.prints(/demo is ready in ep at (\S+)/);
    const [, lockedUrl = ""] = await up.prints(/locked is ready in ep at (\S+)/);
    expect(await complete(url)).toEqual(reference.token_ids);
    expect(await complete(lockedUrl, "locked")).toBe(401);
    expect(await complete(lockedUrl, "locked", { authorization: "Bearer sesame" })).toEqual(reference.token_ids);

    const statusWith = (headers: Record<string, string>) =>
      new Promise((resolve) => {
        get(`${url}/apis/moeshift.dev/v1alpha1/moeservices`, { headers }, (response) =>
          resolve(response.resume().statusCode),
        );
      });
    expect(await statusWith({})).toBe(200);
    expect(await statusWith({ origin: "https://page.example" })).toBe(403);
    expect(await statusWith({ host: "page.example" })).toBe(403);

    const pods = up.pods();
    expect(pods).toHaveLength(4);
    up.child.kill("SIGKILL");
    await eventually(() => expect(stillRunning(pods)).toEqual([]));
  });
});

describe("moeshift up ends with one message", () => {
  async function expectFailure(args: string[], message: RegExp) {
    const { code, stderr } = await run(args);
    expect(stderr).toMatch(new RegExp(`^error: .*${message.source}.*\n$`));
    expect(code).toBe(1);
  }

  it("for a port in use", async () => {
    const server = createServer();
    onTestFinished(() => void server.close());
    const port = String(await listen(server, "127.0.0.1", 0));
    await expectFailure(["up", "-f", writeManifest([pool(), service()]), "--port", port], /the port is already in use/);
  });

  it("for a pool that is too small", async () => {
    await expectFailure(upArgs(writeManifest([pool(), service({ nodesPerUnit: 3 })])), /needs 3 of pool local's nodes/);
  });

  it("for a truncated checkpoint", async () => {
    const path = copyFixture("qwen3-moe");
    const weights = join(path, "model.safetensors");
    truncateSync(weights, statSync(weights).size - 100);
    await expectFailure(upArgs(writeManifest([pool(), service({ model: { path } })])), /model\.safetensors/);
  });

  it("for a job that fails", async () => {
    const folder = scratchFolder();
    writeFileSync(join(folder, "in.jsonl"), '{"prompt": "a"}\n{"text": "b"}\n');
    await expectFailure(upArgs(writeManifest([pool(), service(), job()], folder)), /job failed: .*line 2/);
  });
});
