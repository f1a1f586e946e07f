import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { afterAll, beforeAll, describe, expect, it } from "vitest";
import { loadExpected } from "../support/fixtures.js";
import { output } from "./harness/processes.js";
import { cluster, incarnations, kubectl, logOf, operatorWrites, podsIn, soon } from "./support/cluster.js";
import { streamTokens, underLoad } from "./support/load.js";
import { helm, metricOf, operators, system, systemPods, wipe } from "./support/release.js";
import { Team } from "./support/team.js";

const team = new Team("story");
const apiKey = "user-key";
let url: string;

const moeshift = (words: string) =>
  output([process.execPath, "dist/src/cli/main.js", ...words.split(" "), "-n", team.name], {
    env: cluster.environment,
  });
const chatUnderLoad = (disturb: () => Promise<unknown>) => underLoad(url, "chat", disturb, apiKey);
const poolStatus = async () => JSON.parse(await kubectl("get gpupool serving -o json")).status;

beforeAll(async () => {
  await wipe();
  await team.setUp(4, { pool: "serving" });
});
afterAll(() => team.tearDown());

describe("a platform engineer, in namespaces that enforce restricted Pod Security,", () => {
  it("installs the chart", async () => {
    expect(await helm("install")).toContain("kubectl wait --for=condition=Ready");
    const { leader } = await operators();
    await soon(async () => expect(await metricOf(leader, "moeshift_operator_connected")).toBe(2));
    expect(await metricOf(leader, "moeshift_operator_stale_crds")).toBe(0);
    const lines = logOf(leader).trim().split("\n");
    expect(lines.map((line) => JSON.parse(line).msg)).toContain("leading");
  });

  it("applies a pool and a service, and waits until it is Ready", async () => {
    await team.kubectl(
      `create secret generic chat-keys --from-literal api=${apiKey} --from-literal control=control-key`,
    );
    await team.kubectl("apply -f examples/kubernetes/service.yaml");
    await team.kubectl("wait --for=condition=Ready moeservice/chat --timeout=5m");
    expect(await team.kubectl("get moe -o wide")).toMatch(/chat +True +Serving +1 +(ep|tp) +builtin +serving +http:/);
    expect(await poolStatus()).toMatchObject({ nodes: 4, freeNodes: 2, devices: 8, holders: [{ service: "chat" }] });
    expect(new Set((await team.pods("agent")).map(({ spec }) => spec.nodeName)).size).toBe(2);
    url = await team.urlOf("chat");
  });

  it("streams the tokens that Transformers gives, to those who have a key", async () => {
    const [{ prompt_token_ids: prompt, token_ids }] = loadExpected("qwen3-moe").cases;
    const request = { prompt, temperature: 0, max_tokens: token_ids.length };
    expect(await streamTokens(url, "chat", request, apiKey)).toEqual(token_ids);
    await expect(streamTokens(url, "chat", request, "wrong")).rejects.toMatchObject({ status: 401 });
  });

  it("needs the control key for control routes", async () => {
    const abortWith = async (key: string) => {
      const headers = { authorization: `Bearer ${key}`, "content-type": "application/json" };
      return (await fetch(`${url}/abort_requests`, { method: "POST", headers, body: "{}" })).status;
    };
    expect([await abortWith(apiKey), await abortWith("control-key")]).toEqual([403, 200]);
  });

  it("sees the service in its live view, with the control key", async () => {
    const stateWith = (key: string) => fetch(`${url}/view/state`, { headers: { authorization: `Bearer ${key}` } });
    expect(await (await fetch(`${url}/view/`)).text()).toContain("<title>moeshift</title>");
    expect((await stateWith(apiKey)).status).toBe(403);
    await soon(async () => {
      const { digest, units } = await (await stateWith("control-key")).json();
      expect(digest).toMatchObject({ ready: true, devicesPerNode: 2 });
      expect(units[0].nodes.flatMap(({ ranks }) => ranks.map(({ rank }) => rank))).toEqual([0, 1, 2, 3]);
    });
    const ready = `moeshift_service_ready{namespace="${team.name}"`;
    expect(await metricOf((await operators()).leader, ready)).toBe(1);
  });

  it("sees the policy switch a small batch to tp, under load", async () => {
    await chatUnderLoad(() =>
      soon(async () => {
        const switches = (await team.get("layoutswitches")).items.map(({ spec, status }) => ({
          to: spec.to,
          ...status,
        }));
        expect(switches).toContainEqual(expect.objectContaining({ from: "ep", to: "tp", phase: "Succeeded" }));
      }),
    );
  });

  it("switches by hand through the kubeconfig, under load", async () => {
    await team.kubectl('patch moe chat --type merge -p {"spec":{"layout":"tp","switchHistoryLimit":1}}');
    await team.ready("chat");
    await chatUnderLoad(() => moeshift("switch chat --to ep"));
    expect(await moeshift("status")).toMatch(/chat.*\bep\b/s);
    await soon(async () => {
      const kept = (await team.get("layoutswitches")).items;
      expect(kept).toMatchObject([{ spec: { to: "ep" }, status: { phase: "Succeeded", weightBytesBetweenNodes: 0 } }]);
    });
  });

  it("scales out and in with kubectl, under load", async () => {
    await chatUnderLoad(async () => {
      for (const replicas of [2, 1]) {
        await team.kubectl(`scale moe/chat --replicas=${replicas}`);
        await soon(async () => expect(await poolStatus()).toMatchObject({ freeNodes: 4 - 2 * replicas }));
        expect((await team.ready("chat")).status).toMatchObject({ replicas, readyReplicas: replicas });
      }
    });
  });

  it("runs a rollout", async () => {
    const folder = await team.claim("rollouts");
    writeFileSync(join(folder, "prompts.jsonl"), '{"question":"Why?"}\n{"question":"How?"}\n');
    await team.kubectl("apply -f examples/kubernetes/rollout.yaml");
    await soon(async () => {
      const { status } = await team.get("rolloutjobs", "step-1");
      expect(status, status?.message).toMatchObject({ phase: "Succeeded", samplesDone: 8 });
    });
    const samples = readFileSync(join(folder, "step-1.jsonl"), "utf8")
      .trim()
      .split("\n")
      .map((line) => JSON.parse(line));
    expect(samples.map((sample) => sample.prompt_index * 4 + sample.sample_index).sort()).toEqual([
      0, 1, 2, 3, 4, 5, 6, 7,
    ]);
  });

  it("upgrades the operator, which leaves credentials and all other pods alone", async () => {
    const untouched = async () => ({
      pods: incarnations(
        (await Promise.all([team.pods("agent"), team.pods("gateway"), systemPods("nats"), systemPods("redis")])).flat(),
      ),
      credentials: await kubectl(`get secret moeshift-credentials -n ${system} -o jsonpath={.data}`),
    });
    await soon(async () => expect(await team.pods("agent")).toHaveLength(2));
    const before = await untouched();
    await chatUnderLoad(async () => {
      await helm("upgrade", "--set image.tag=next");
      const { leader } = await operators();
      expect(leader.spec.containers[0].image).toBe("moeshift:next");
      await soon(async () =>
        expect(await metricOf(leader, "moeshift_operator_reconcile_seconds_count")).toBeGreaterThan(2),
      );
    });
    await team.ready("chat");
    expect(await untouched()).toEqual(before);
  });

  it("finds that 20 reconciles of a settled service write nothing", async () => {
    const { leader } = await operators();
    const reconciles = () => metricOf(leader, 'moeshift_operator_reconcile_seconds_count{controller="MoEService"');
    const [writes, { metadata }, [agent]] = [operatorWrites(), await team.ready("chat"), await team.pods("agent")];
    for (let round = 0; round < 20; round++) {
      const before = await reconciles();
      const annotations = { round: `${round}` };
      await cluster.api.merge(`/api/v1/namespaces/${team.name}/pods/${agent.metadata.name}`, {
        metadata: { annotations },
      });
      await soon(async () => expect(await reconciles()).toBeGreaterThan(before));
    }
    expect(operatorWrites().slice(writes.length)).toEqual([]);
    expect((await team.get("moeservices", "chat")).metadata.resourceVersion).toBe(metadata.resourceVersion);
  });

  it("deletes the service, and gets its nodes back", async () => {
    await team.kubectl("delete rolloutjob/step-1 moeservice/chat");
    await team.expectGone("chat");
    expect(await podsIn(team.name)).toEqual([]);
    await soon(async () => expect(await poolStatus()).toMatchObject({ freeNodes: 4, holders: [] }));
    expect(operatorWrites().filter(({ code, request }) => code === 403 && request.includes(team.name))).toEqual([]);
  });
});
