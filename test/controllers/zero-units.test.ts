import { describe, expect, it } from "vitest";
import { EventPrinter } from "../../src/cli/up/event-printer.js";
import type { Terminal } from "../../src/cli/up/terminal.js";
import { World } from "./world.js";

/** A service with no unit yet, the load that its gateway reports, and what `moeshift up` would print. */
async function asleep(policy: object = {}, nodes = 2) {
  const world = await World.create(nodes);
  const lines: string[] = [];
  new EventPrinter(world.cluster, { print: (line: string) => void lines.push(line) } as Terminal);
  const load = world.startGateway();
  await world.applyService({ layout: "tp", units: { min: 0, max: 1 }, policy: { scaleDownDelay: "2s", ...policy } });
  await world.untilReady();
  const units = () => world.get("MoEService", "demo").status?.desiredReplicas;
  return { world, load, lines, units };
}

describe("a service that scales to zero", () => {
  it("wakes at once each time, even within the cool-down, and tells of it", async () => {
    const { world, load, lines, units } = await asleep();
    load.queued = 1;
    await world.until(() => expect(world.unit().phase).toBe("Serving"));
    load.queued = 0;
    await world.until(() => expect(lines).toContain("demo unit 0 has stopped"));
    expect(lines).toEqual([
      "Starting demo: 0 to 1 unit of 2 nodes × 2 devices, layout tp",
      "demo starts a unit when a request comes",
      "demo is ready at http://demo.default.svc:8000",
      "Live view: http://demo.default.svc:8000/view/",
      expect.stringContaining("no unit runs for 1 waiting sequence"),
      "demo unit 0 serves in tp",
      expect.stringContaining("no request has come"),
      "demo unit 0 has stopped",
    ]);
    load.queued = 1;
    await world.until(() => expect(units()).toBe(1), 1000);
  });

  it("says why a unit cannot wake", async () => {
    const { world, load, lines } = await asleep({}, 1);
    load.queued = 1;
    await world.until(() => expect(lines.at(-1)).toMatch(/^demo unit 0 waits: it needs 2 of pool gpus's nodes/));
  });

  it("in a dry run, recommends a wake once in ten seconds", async () => {
    const { world, load, units } = await asleep({ dryRun: true });
    load.queued = 1;
    await world.clock.advance(15_000);
    expect(world.events.filter(({ reason }) => reason === "Recommended")).toHaveLength(2);
    expect(units()).toBe(0);
  });

  it("is not idle while the surviving node of a unit generates", async () => {
    const { world, load, units } = await asleep();
    load.queued = 1;
    await world.until(() => expect(world.unit().phase).toBe("Serving"));
    Object.assign(load, { queued: 0, active: { 0: 1 } });
    world.kubelet.holds = () => ({ phase: "Pending" });
    await world.cluster.delete(world.pod(1));
    await world.clock.advance(20_000);
    expect(units()).toBe(1);
    expect(world.unit().phase).toBe("Degraded");
  });
});
