import { describe, expect, it, onTestFinished } from "vitest";
import { LocalKubelet } from "../../../src/kube/local/kubelet.js";
import { MemoryCluster } from "../../../src/kube/local/memory-cluster.js";
import { systemClock } from "../../../src/support/clock.js";
import { eventually } from "../../support/eventually.js";

function setUp() {
  const cluster = new MemoryCluster(systemClock);
  const lines: string[] = [];
  const runner = new LocalKubelet(cluster, (_, line) => lines.push(line));
  onTestFinished(() => runner.close());
  const run = (script: string, restartPolicy?: string, env: object[] = []) =>
    cluster.create<"Pod">({
      apiVersion: "v1",
      kind: "Pod",
      metadata: { name: "p" },
      spec: { restartPolicy, containers: [{ name: "main", command: ["sh", "-c", script], env: env as never }] },
    });
  return { cluster, runner, lines, run, status: () => cluster.get("Pod", { name: "p" })?.status };
}

describe("the local kubelet", () => {
  it("gives a pod its variables and Secrets", async () => {
    const { cluster, lines, run, status } = setUp();
    await cluster.create({ apiVersion: "v1", kind: "Secret", metadata: { name: "s" }, data: { k: btoa("hidden") } });
    const env = [
      { name: "A", value: "plain" },
      { name: "B", valueFrom: { secretKeyRef: { name: "s", key: "k" } } },
    ];
    await run("echo $A $B", "Never", env);
    await eventually(() => expect(status()?.phase).toBe("Succeeded"));
    expect(lines).toEqual(["plain hidden"]);
  });

  it("restarts a pod that crashes, and keeps its error line without its log", async () => {
    const { run, status } = setUp();
    await run(`echo '{"level":"info"}'; echo 'error: no tokenizer'; exit 1`);
    await eventually(() => {
      const [container] = status()?.containerStatuses ?? [];
      expect(container?.restartCount).toBeGreaterThanOrEqual(2);
      expect(container?.lastState?.terminated).toEqual({ exitCode: 1, message: "no tokenizer" });
    });
  });

  it("starts a replacement only when its predecessor has ended", async () => {
    const { cluster, lines, run } = setUp();
    const old = await run("trap 'sleep 0.2; echo ended; exit' TERM; echo started; sleep 600 & wait");
    await eventually(() => expect(lines).toEqual(["started"]));
    await cluster.delete(old);
    await run("echo replaced", "Never");
    await eventually(() => expect(lines).toEqual(["started", "ended", "replaced"]));
  });

  it("kills a pod that ignores SIGTERM", async () => {
    const { runner, lines, run } = setUp();
    await run("trap '' TERM; echo $$; sleep 600");
    await eventually(() => expect(lines).toHaveLength(1));
    await runner.close();
    expect(() => process.kill(Number(lines[0]), 0)).toThrow("ESRCH");
  });
});
