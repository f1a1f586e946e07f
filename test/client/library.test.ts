import { readFileSync } from "node:fs";
import { describe, expect, it } from "vitest";
import * as library from "../../src/index.js";
import { createApiServer } from "../../src/kube/local/api-server.js";
import { run } from "../cli/support.js";
import { World } from "../controllers/world.js";
import { serve } from "../support/http.js";

const { apiVersion, connect, DeadlineError, estimate, InputError, isFinished, plan, validate } = library;
const toTp = {
  apiVersion,
  kind: "LayoutSwitch",
  metadata: { name: "s" },
  spec: { service: "demo", to: "tp" },
} as const;

it("the package exports nothing that its page leaves out", () => {
  const source = readFileSync("src/index.ts", "utf8");
  const exported = [...source.matchAll(/\{(.*?)\}/gs)].flatMap(([, names]) => names.match(/\b(?!type\b)\w+/g));
  const page = readFileSync("docs/reference/library.md", "utf8");
  expect(exported).toEqual(expect.arrayContaining(Object.keys(library)));
  expect(exported.filter((name) => !new RegExp(`\`${name}\\b`).test(page))).toEqual([]);
});

it("validate fills in defaults, and names every fault", () => {
  expect(validate(toTp)).toEqual({ ...toTp, spec: { service: "demo", to: "tp", unit: 0, timeout: "10m" } });
  expect(() => validate({ ...toTp, spec: { to: "pp" } })).toThrow("spec.service: is required; spec.to: must be one of");
  expect(() => validate(null)).toThrow(InputError);
});

describe("the client", () => {
  async function connected(namespace?: string) {
    const world = await World.serving();
    return { world, client: await connect({ server: await serve(createApiServer(world.cluster)), namespace }) };
  }

  it("reads, creates and waits", async () => {
    const { world, client } = await connected();
    expect(await client.get("GPUPool", "gpus")).toMatchObject({ spec: { accelerator: "H100" } });
    expect(await client.get("MoEService", "absent")).toBeUndefined();
    const { metadata } = await client.create(toTp);
    await expect(client.create(toTp)).rejects.toMatchObject({ name: "RequestError", status: 409 });
    await expect(client.waitFor("LayoutSwitch", "s", isFinished, { timeoutMs: 0 })).rejects.toThrow(DeadlineError);
    const stopped = client.waitFor("LayoutSwitch", "s", isFinished, {
      timeoutMs: 1e5,
      signal: AbortSignal.abort("no"),
    });
    await expect(stopped).rejects.toBe("no");
    const finished = client.waitFor("LayoutSwitch", metadata, isFinished, { timeoutMs: 1e5 });
    await world.untilSwitch("s", "Succeeded");
    expect((await finished).status).toMatchObject({ phase: "Succeeded", from: "ep" });
  });

  it("keeps to its namespace", async () => {
    const { client } = await connected("other");
    expect(await client.list("MoEService")).toEqual([]);
    expect(await client.list("MoEService", { allNamespaces: true })).toHaveLength(1);
    expect(await client.list("GPUPool")).toHaveLength(1);
    await expect(client.waitFor("MoEService", "demo", () => true, { timeoutMs: 1e5 })).rejects.toThrow("there is no");
  });

  it("refuses a name that would address more than one object, and says what local mode cannot do", async () => {
    const { client } = await connected();
    for (const name of ["", "..", undefined, { name: "demo", namespace: "" }]) {
      await expect(client.delete("MoEService", name)).rejects.toThrow("is not the name of");
    }
    await expect(client.delete("MoEService", "demo")).rejects.toThrow("only a LayoutSwitch can be added");
  });
});

describe("the planner", () => {
  const model = "examples/collatz/model/config.json";
  const printed = async (words: string) =>
    JSON.parse((await run(`${words} --model ${model} --accelerator H100 -o json`.split(" "))).stdout);
  const asJson = (value: object) =>
    JSON.parse(
      JSON.stringify(value, (_, part) => (typeof part === "number" && part % 1 ? +part.toPrecision(6) : part)),
    );

  it("answers as the commands do, with the same defaults", async () => {
    const config = JSON.parse(readFileSync(model, "utf8"));
    expect(asJson(await estimate({ model: config, accelerator: "H100" }))).toEqual(await printed("estimate"));
    const tiers = [{ name: "chat", timePerToken: "25ms" }];
    expect(asJson(await plan({ model, accelerator: "H100", maxDevices: 4, tiers }))).toEqual(
      await printed("plan --max-devices 4 --tier chat::25ms"),
    );
  });

  it("names a bad option", async () => {
    await expect(estimate({ model, accelerator: "H100", nodes: 0 })).rejects.toThrow("nodes: must be at least 1");
    await expect(plan({ model, accelerator: "H100", node: 2 })).rejects.toThrow("node: unknown field");
  });
});
