import { describe, expect, it } from "vitest";
import { reportIntervalMs, type TierLoad } from "../../src/protocol/reports.js";
import { Subjects } from "../../src/protocol/subjects.js";
import { every } from "../../src/support/clock.js";
import { World } from "./world.js";

/** A service whose gateway holds a request that needs the KV of both nodes. */
async function holding(spec: object = {}) {
  const world = await World.serving(spec);
  world.engines.capabilities.layouts = ["ep", "tp", "cp"];
  world.engines.signals.sequenceTokenCapacity = { ep: 1000, tp: 1000, cp: 2000 };
  const subjects = new Subjects({ namespace: "default", name: "demo" });
  const load: TierLoad = { tier: "default", queued: 1, active: {}, arrivalsPerSecond: 0, heldForCpTokens: 1500 };
  const offers: object[] = [];
  world.bus.subscribe(subjects.cpOffers, (offer) => offers.push(offer));
  const report = () => world.bus.publish(subjects.gatewayReports, { instance: "one", tiers: [{ ...load }] });
  every(world.clock, reportIntervalMs, report);
  await world.clock.advance(3000);
  return { world, load, offers };
}

describe("a request that is held for cp", () => {
  it("turns the unit under auto, which goes to tp once it has ended", async () => {
    const { world, load, offers } = await holding();
    expect(offers).not.toEqual([]);
    await world.until(() => expect(world.unit().layout).toBe("cp"));
    Object.assign(load, { queued: 0, heldForCpTokens: undefined });
    await world.clock.advance(65_000);
    expect(world.unit().layout).toBe("tp");
    const causes = world.events.map(({ reason }) => reason).filter((reason) => reason.startsWith("LongPrompt"));
    expect(causes).toEqual(["LongPrompt", "LongPromptEnded"]);
  });

  it.each([{ layout: "tp" }, { policy: { dryRun: true } }])("is promised nothing with %j", async (spec) => {
    const { world, offers } = await holding(spec);
    expect([offers, world.cluster.list("LayoutSwitch")]).toEqual([[], []]);
  });
});
