import { describe, expect, it } from "vitest";
import { gatewayConfigSchema } from "../../src/protocol/gateway-config.js";
import { configOf } from "./fake-pods.js";
import { World } from "./world.js";

const gatewayOf = (world: World) => world.get("Deployment", "demo-gateway").spec.template;

describe("an agent pod", () => {
  it("asks for its devices on its node, has shared memory and probes, and is restricted", async () => {
    const { spec } = (await World.serving()).pod(1);
    expect(JSON.stringify(spec.affinity)).toContain('"values":["node-1"]');
    expect(spec).toMatchObject({
      automountServiceAccountToken: false,
      securityContext: { runAsNonRoot: true, seccompProfile: { type: "RuntimeDefault" } },
      volumes: [{ emptyDir: { medium: "Memory" } }],
      containers: [
        {
          resources: { limits: { "nvidia.com/gpu": "2" } },
          readinessProbe: { httpGet: { path: "/readyz" } },
          securityContext: { allowPrivilegeEscalation: false, capabilities: { drop: ["ALL"] } },
        },
      ],
    });
  });

  it("gets its own unit's secret, and neither Redis nor API keys", async () => {
    const world = await World.serving(
      { units: { min: 2 }, gateway: { apiKeysSecret: { name: "keys", key: "all" } } },
      4,
    );
    const keys = world
      .pod(0, 1)
      .spec.containers[0]?.env?.flatMap(({ valueFrom }) => valueFrom?.secretKeyRef?.key ?? []);
    expect(keys?.filter((key) => !key.includes("NATS"))).toEqual(["unit-1"]);
    const { data = {} } = world.get("Secret", "demo-moeshift");
    expect(data["unit-0"]).not.toBe(data["unit-1"]);
  });

  it("keeps a `$(NAME)` in its settings from being expanded", async () => {
    const pod = (await World.serving({ model: { path: "/models/$(HOME)" } })).pod(0);
    expect(JSON.stringify(pod.spec.containers[0]?.env)).not.toContain("$(");
    expect(configOf(pod).modelPath).toBe("/models/$(HOME)");
  });

  it("merges a pod template by name, but keeps the labels that controllers need", async () => {
    const podTemplate = {
      metadata: { labels: { team: "rl", "moeshift.dev/unit": "9" } },
      spec: {
        priorityClassName: "high",
        containers: [
          { name: "sidecar", image: "busybox" },
          { name: "agent", resources: { limits: { memory: "1Ti" } } },
        ],
      },
    };
    const { metadata, spec } = (await World.serving({ podTemplate })).pod(0);
    expect(metadata.labels).toMatchObject({ team: "rl", "moeshift.dev/unit": "0" });
    expect(spec).toMatchObject({
      priorityClassName: "high",
      containers: [
        { name: "agent", resources: { limits: { memory: "1Ti", "nvidia.com/gpu": "2" } } },
        { name: "sidecar" },
      ],
    });
  });
});

describe("the model", () => {
  it("is mounted read-only from a claim", async () => {
    const world = await World.serving({ model: { claimName: "models", path: "qwen" } });
    for (const pod of [world.pod(0), gatewayOf(world)]) {
      expect(pod.spec.volumes?.[0]?.persistentVolumeClaim).toEqual({ claimName: "models", readOnly: true });
      expect(configOf(pod).modelPath).toBe("/mnt/model/qwen");
    }
  });

  it("is downloaded whole for agents and without weights for the gateway, and only the download sees the token", async () => {
    const world = await World.serving({
      model: { hub: { repository: "Qwen/Qwen3", tokenSecret: { name: "hf", key: "token" } } },
    });
    const args = ["download", "Qwen/Qwen3", "--revision", "main", "--to", "/mnt/model"];
    expect(world.pod(0).spec.initContainers).toMatchObject([{ args, env: [{ name: "HF_TOKEN" }] }]);
    expect(gatewayOf(world).spec.initContainers).toMatchObject([{ args: [...args, "--tokenizer-only"] }]);
    expect(JSON.stringify(world.pod(0).spec.containers)).not.toContain("HF_TOKEN");
  });
});

it("the gateway gets the tiers' goals in milliseconds, and is replaced when they change", async () => {
  const world = await World.serving();
  const agents = world.pods();
  await world.applyService({
    tiers: [{ name: "fast", timeToFirstToken: "1.5s", timePerToken: "25ms" }, { name: "batch" }],
  });
  await world.untilReady();
  expect(gatewayConfigSchema.parse(configOf(gatewayOf(world))).tiers).toEqual([
    { name: "fast", timeToFirstTokenMs: 1500, timePerTokenMs: 25 },
    { name: "batch" },
  ]);
  expect(world.pods()).toEqual(agents);
});
