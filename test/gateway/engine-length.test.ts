import { describe, expect, it } from "vitest";
import { gatewayDeployment } from "../../controllers/pods/gateway.js";
import { examples } from "../agent/drivers/examples.js";
import { platform } from "../controllers/world.js";
import { contextLength } from "./byte-model.js";
import { openGateway } from "./harness.js";

const completion = (tokens: number) => ({ prompt: Array(tokens).fill(7), max_tokens: 2 });

describe("the context length of vLLM or SGLang", () => {
  it.each([100, 2 * contextLength])("is obeyed when it is %i, whatever config.json says", async (length) => {
    const { client, post, addAgent } = await openGateway();
    await addAgent({ stepMs: 1, maxSequenceTokens: length, strategies: ["restart"] });
    expect((await client.models.list()).data).toMatchObject([{ max_model_len: length }]);
    expect((await post("/v1/completions", completion(length - 2))).status).toBe(200);
    const refused = await post("/v1/completions", completion(length - 1));
    expect([refused.status, await refused.text()]).toEqual([400, expect.stringContaining(String(length))]);
  });

  it("is taken from the arguments until a unit reports, and the built-in engine's capacity does not change it", async () => {
    const [waiting, builtin] = [await openGateway({ config: { contextLength: 50_000 } }), await openGateway()];
    await builtin.addAgent({ maxSequenceTokens: 2 * contextLength });
    expect((await waiting.client.models.list()).data).toMatchObject([{ max_model_len: 50_000 }]);
    expect((await builtin.client.models.list()).data).toMatchObject([{ max_model_len: contextLength }]);
  });

  it.each([
    ["vllm", { engineArgs: ["--max-model-len", "131072"] }, 131_072],
    ["vllm", { engineArgs: ["--max_model_len=128K"] }, 131_072],
    ["vllm", { engineArgs: ["--max-model-len=1M", "--max-model", "25.6k"] }, 25_600],
    ["vllm", { engineArgs: ["--max-model-len", "8k"], layoutArgs: { tp: ["--max-model-len", "1M"] } }, 2 ** 20],
    ["vllm", { engineArgs: ["--max-model-len", "auto"] }, undefined],
    ["vllm", { engineArgs: ["--max-model-len", "-1"] }, undefined],
    ["sglang", { engineArgs: ["--context-length", "1M"] }, 1_000_000],
    ["sglang", { engineArgs: ["--context-len=64Ki"] }, 65_536],
  ])("reaches the gateway of %s from %j", (engine, args, expected) => {
    const [{ service }] = examples;
    const { template } = gatewayDeployment(platform, { ...service, spec: { ...service.spec, engine, ...args } }).spec;
    const { value } = template.spec.containers[0].env.find(({ name }) => name === "MOESHIFT_CONFIG");
    expect(JSON.parse(value).contextLength).toBe(expected);
  });
});
