import assert from "node:assert/strict";
import { watchedKinds } from "../../../src/kube/rest-client.js";
import type { AgentWatcher } from "./agent-watcher.js";
import { type Installation, nodes, service } from "./installation.js";
import { until } from "./until.js";

/** Waits for `check` to stop throwing, and otherwise throws what it last did. */
async function settles(check: () => unknown): Promise<void> {
  let last: unknown;
  const holds = async (): Promise<boolean> => {
    try {
      await check();
      return true;
    } catch (error) {
      last = error;
      return false;
    }
  };
  await until("leftovers to go", holds).catch(() => Promise.reject(last));
}

const running = ({ processes }: Installation): string[] =>
  processes.flatMap((one) => (one.ended ? [] : one.role)).sort();

/** With no traffic, the unit is in one layout and nothing is held for anybody. */
export function checkIdle(installation: Installation, watch: AgentWatcher): Promise<void> {
  return settles(async () => {
    const { target } = installation.unit ?? {};
    const weights = installation.cluster.get("MoEService", service)?.status?.controls?.weights?.version;
    const idle = { phase: "serving", arrangement: target, weights, sequences: 0, kvTokensUsed: 0 };
    const found = watch.agents.map(({ phase, arrangement, weights, signals: { running, waiting, kvTokensUsed } }) => {
      return { phase, arrangement, weights: weights?.version, sequences: running + waiting, kvTokensUsed };
    });
    assert.deepEqual(found, Array(nodes).fill(idle));
    assert.deepEqual(running(installation), ["agent 0", "agent 1", "gateway", "operator"]);
    assert.equal(installation.cluster.list("Pod").length, running(installation).length, "a pod is left over");
    assert.deepEqual(await installation.redisClient.keys("*"), []);
  });
}

/** Once the service is deleted, only the operator and its pool remain. */
export async function checkDeletion(installation: Installation): Promise<void> {
  for (const stored of installation.cluster.list("MoEService")) await installation.cluster.delete(stored);
  await settles(async () => {
    const objects = watchedKinds.filter((kind) => kind !== "Node").flatMap((kind) => installation.cluster.list(kind));
    assert.deepEqual(objects.map(({ kind, metadata }) => `${kind} ${metadata.name}`).sort(), [
      "GPUPool local",
      "Pod operator",
    ]);
    assert.deepEqual(running(installation), ["operator"]);
    assert.deepEqual(await installation.redisClient.acl("USERS"), ["default"]);
  });
}
