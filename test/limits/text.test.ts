import { execFileSync } from "node:child_process";
import { once } from "node:events";
import fc from "fast-check";
import { Redis } from "ioredis";
import { describe, expect, it, onTestFinished } from "vitest";
import { EngineProcess } from "../../src/agent/drivers/server/process.js";
import { readManifests } from "../../src/cli/manifest/manifest.js";
import { connectBus } from "../../src/distributed/bus/bus.js";
import { renderPage } from "../../src/planner/report/html.js";
import { servicePrefix, subjectToken } from "../../src/protocol/subjects.js";
import { createReward } from "../../src/rl/train/job/reward.js";
import { resource, run, start, writeManifest } from "../cli/support.js";
import { holds, openGateway, openService, service } from "../gateway/harness.js";
import { eventually } from "../support/eventually.js";
import { fixtureFolder } from "../support/fixtures.js";
import { freePort, startNats, startRedis } from "../support/servers.js";
import { seeded } from "./damage.js";

const markup = `a.*> "b" 'c' $(echo d) \`echo e\` ; {f} </script><i>`;

/** Runs a Node script as if it were an engine. */
async function runEngine(script: string, args: string[], env = {}) {
  const lines: string[] = [];
  const argv = [process.execPath, "-e", script, "--", ...args];
  const engine = new EngineProcess("the engine", { argv, env }, (line) => lines.push(line));
  await once(engine.ended, "abort");
  return { lines, message: engine.ended.reason.message };
}

describe("users' text stays text", () => {
  it("in a NATS subject, where any text is one token of its own", () => {
    const text = fc.string({ unit: fc.constantFrom(..."._*> \r\n2e-é🚲"), minLength: 1 });
    const property = fc.property(text, (given) => {
      expect(subjectToken(given)).toMatch(/^[-\w]+$/);
      expect(subjectToken(given).replace(/_([0-9a-f]+)_/g, (_, code) => String.fromCharCode(Number(`0x${code}`)))).toBe(
        given,
      );
    });
    fc.assert(property, seeded);
  });

  it("in a Redis key, which holds neither the request's key nor the caller's", async () => {
    const server = await startRedis();
    onTestFinished(() => server.stop());
    const redis = new Redis(server.url);
    onTestFinished(() => redis.disconnect());
    const { post, addAgent } = await openGateway({ redis: { url: server.url } });
    const agent = await addAgent();
    const headers = { "Idempotency-Key": markup, Authorization: "Bearer hunter2" };
    const answer = post("/v1/completions", { prompt: "x" }, { headers });
    await holds(agent, 1);
    await eventually(async () => expect(await redis.keys("*")).toHaveLength(1));
    expect((await redis.keys("*"))[0].replace(servicePrefix(service), "")).toMatch(/^:journal:v1:[-\w]{43}$/);
    agent.step(16);
    await answer;
  });

  it("on an engine's command line", async () => {
    const { lines } = await runEngine("console.log(JSON.stringify(process.argv.slice(1)))", [markup, "*", "a\nb", ""]);
    expect(JSON.parse(lines[0])).toEqual([markup, "*", "a\nb", ""]);
  });

  it("and is in no metric's label", async () => {
    const { post, url } = await openService();
    for (const field of ["model", "service_tier", "user", "request_id"]) {
      await post("/v1/completions?zebra", { prompt: "zebra", [field]: "zebra" });
    }
    for (const path of ["/v1/models/zebra", "/zebra"]) await fetch(url + path);
    const metrics = await (await fetch(`${url}/metrics`)).text();
    expect(metrics).toContain('route="/v1/models/:name"');
    expect(metrics).not.toContain("zebra");
  });

  it("in the planner's pages", () => {
    const chart = { title: markup, xLabel: markup, yLabel: markup, series: [{ label: markup, x: [1], y: [1] }] };
    const page = renderPage({
      title: markup,
      paragraphs: [markup],
      sections: [chart, { title: markup, head: [markup], rows: [[markup]] }],
    });
    expect(page).not.toContain("<i>");
    expect(page.match(/<\/script>/g)).toHaveLength(2);
  });
});

describe("a secret", () => {
  const secret = "hunter2hunter2";

  it("that an engine prints reaches neither the log nor the status", async () => {
    const script = "console.log('AuthError: ' + process.env.HF_TOKEN, process.env.MODE); process.exit(1)";
    const { lines, message } = await runEngine(script, [], { HF_TOKEN: secret, MODE: "ordinary" });
    expect(lines).toEqual(["AuthError: $HF_TOKEN ordinary"]);
    expect(message).toMatch(/AuthError: \$HF_TOKEN ordinary$/);
  });

  it("that is malformed is not quoted by the refusal", async () => {
    const manifest = (fields: object) =>
      writeManifest([{ apiVersion: "v1", kind: "Secret", metadata: { name: "s" }, ...fields }]);
    const http = { url: "http://127.0.0.1:1", timeout: "1s" };
    const refusals = [
      () => readManifests([manifest({ stringData: secret })]),
      () => readManifests([manifest({ data: { key: `${secret}!` } })]),
      () => connectBus({ url: `http://user:${secret}@127.0.0.1:1` }),
      async () => createReward({ http }, { token: `${secret}\n${secret}` }),
    ];
    for (const refusal of refusals) {
      await expect(refusal()).rejects.toMatchObject({
        name: "InputError",
        message: expect.not.stringContaining(secret),
      });
    }
    const ended = await run(["download", "a/b", "--to", "unused"], {
      HF_ENDPOINT: `http://user:${secret}@127.0.0.1:1`,
    });
    expect(ended).toMatchObject({
      code: 1,
      stderr: expect.stringMatching(/^error: HF_ENDPOINT may not hold a password/),
    });
  });

  it("is in no log, status or argument of a running service", async () => {
    const [nats, redis] = await Promise.all([
      startNats({ token: secret }),
      startRedis({ config: `requirepass ${secret}` }),
    ]);
    onTestFinished(async () => void (await Promise.all([nats.stop(), redis.stop()])));
    const key = { name: "keys", key: "key" };
    const model = { path: fixtureFolder("qwen3-moe") };
    const file = writeManifest([
      { apiVersion: "v1", kind: "Secret", metadata: { name: "keys" }, stringData: { key: secret } },
      resource("GPUPool", "pool", { accelerator: "cpu", devicesPerNode: 1, maxNodes: 1 }),
      resource("MoEService", "demo", {
        pool: "pool",
        model,
        layout: "tp",
        gateway: { apiKeysSecret: key, controlKeySecret: key },
      }),
    ]);
    const port = await freePort();
    const up = start(["up", "-f", file, "--port", String(port), "--verbose"], {
      MOESHIFT_LOG_LEVEL: "trace",
      MOESHIFT_NATS_URL: nats.url.replace("//", `//${secret}@`),
      MOESHIFT_REDIS_URL: redis.url.replace("//", `//:${secret}@`),
    });
    const url = `http://127.0.0.1:${port}`;
    const headers = { Authorization: `Bearer ${secret}`, "Content-Type": "application/json" };
    await eventually(async () => {
      expect((await fetch(`${url}/v1/completions`, { method: "POST", headers, body: '{"prompt": "x"}' })).status).toBe(
        200,
      );
    });
    const paths = ["/metrics", "/apis/moeshift.dev/v1alpha1/moeservices"];
    const pages = await Promise.all(paths.map(async (path) => (await fetch(url + path)).text()));
    const commands = execFileSync("ps", [
      "-ww",
      "-o",
      "args=",
      "-p",
      [up.child, ...up.pods()].map(({ pid }) => pid).join(),
    ]);
    up.child.kill("SIGTERM");
    const { stdout, stderr } = await up.ended;
    expect(stdout + stderr).toContain("the journal is in Redis");
    expect([stdout, stderr, commands, ...pages].join("\n")).not.toContain(secret);
  });
});
