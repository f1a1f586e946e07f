import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, it } from "vitest";
import { nextModel } from "../engine/next-model.js";
import { clientOf, collect } from "../gateway/harness.js";
import { eventually } from "../support/eventually.js";
import { fixtureFolder, scratchFolder } from "../support/fixtures.js";
import { freePort } from "../support/servers.js";
import { resource, start, writeManifest } from "./support.js";

it("updates a live service under a request, and comes back from a crash with the new weights", async () => {
  const [folder, port] = [scratchFolder(), await freePort()];
  const manifest = [
    resource("GPUPool", "local", { accelerator: "cpu", devicesPerNode: 1, maxNodes: 2 }),
    resource("MoEService", "demo", {
      pool: "local",
      model: { path: fixtureFolder("qwen3-moe") },
      nodesPerUnit: 2,
      layout: "ep",
    }),
    {
      apiVersion: "v1",
      kind: "ConfigMap",
      metadata: { name: "sums" },
      data: { "sums.csv": "prompt,answer\n2+2=,4\n" },
    },
    resource("RolloutJob", "sums", {
      ...{ service: "demo", prompts: { configMap: { name: "sums", key: "sums.csv" } } },
      ...{ sampling: { maxTokens: 2 }, output: { path: "out.jsonl" } },
    }),
  ];
  const up = start(["up", "-f", writeManifest(manifest, folder), "--port", String(port), "--verbose"]);
  await eventually(() =>
    expect(JSON.parse(readFileSync(join(folder, "out.jsonl"), "utf8"))).toMatchObject({
      columns: { answer: "4" },
      weight_version: "0",
    }),
  );
  const { post, client } = clientOf(port);
  const body = { model: "demo", prompt: "Once upon a time ".repeat(6), temperature: 0, logprobs: 0, ignore_eos: true };
  const complete = async () => (await client.completions.create({ ...body, max_tokens: 6 })).choices[0];
  const update = (model_path: string) => post("/update_weights_from_disk", { model_path, weight_version: "v2" });

  const before = await complete();
  const refused = await update(fixtureFolder("mixtral"));
  expect([refused.status, await refused.text()]).toEqual([400, expect.stringContaining("holds another model")]);

  const stream = await client.completions.create({ ...body, max_tokens: 1900, stream: true });
  await post("/pause?mode=keep", {});
  expect(await (await update(nextModel("qwen3-moe"))).json()).toMatchObject({ success: true, weight_version: "v2" });
  await post("/resume", {});
  const after = await complete();
  await post("/abort_requests", {});
  const versions = (await collect(stream)).flatMap(
    ({ choices }) => (choices[0] as { weight_version?: string }).weight_version ?? [],
  );
  expect(versions.filter((version, index) => version !== versions[index - 1])).toEqual(["0", "v2"]);
  expect(after.logprobs?.token_logprobs).not.toEqual(before.logprobs?.token_logprobs);

  process.kill(up.pods().find(({ role }) => role === "agent")?.pid ?? Number.NaN, "SIGKILL");
  expect(await complete()).toEqual(after);
}, 400_000);
