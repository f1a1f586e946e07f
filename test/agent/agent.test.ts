import { describe, expect, it } from "vitest";
import { RolledBack } from "../../src/protocol/engine.js";
import { leaseExpiryMs, leaseIntervalMs } from "../../src/protocol/generation.js";
import { InputError } from "../../src/support/errors.js";
import { arrangement, figures, generation, scriptedUnit } from "./scripted-unit.js";

const ep = arrangement(1, "ep", [0, 1]);
const tp = arrangement(2, "tp", [0, 1]);
const plan = { from: ep, to: tp, strategy: "overlapped" } as const;

async function servingUnit(agents = 2) {
  const unit = scriptedUnit(agents);
  await unit.command({ type: "load", to: ep, calibrate: false });
  await unit.finish("load");
  return unit;
}

async function preparedUnit() {
  const unit = await servingUnit();
  await unit.command({ type: "prepare", plan });
  await unit.finish("prepare");
  return unit;
}

describe("loading", () => {
  it("is ready only once it has weights, and only while connected", async () => {
    const unit = scriptedUnit(2);
    expect(unit.agent(0).unreadyReason).toBe("empty");
    await unit.command({ type: "load", to: ep, calibrate: false });
    expect(unit.agent(0).unreadyReason).toBe("loading");
    await unit.finish("load");
    expect(unit.agent(0).unreadyReason).toBeUndefined();
    unit.bus.connected = false;
    expect(unit.agent(0).unreadyReason).toBe("not connected to NATS");
  });

  it("ignores a repeated command", async () => {
    const unit = await servingUnit();
    await unit.command({ type: "load", to: ep, calibrate: false });
    expect(unit.engine(0).calls).toEqual(["load"]);
  });

  it("calls a bad checkpoint permanent, and any other failure not", async () => {
    const unit = scriptedUnit(2);
    await unit.command({ type: "load", to: ep, calibrate: false });
    await unit.engine(0).fail(new InputError("model.safetensors is truncated"));
    await unit.engine(1).fail(new Error("rank 0 is missing"));
    expect(unit.reports().map(({ failure }) => failure)).toEqual([
      { message: "model.safetensors is truncated", permanent: true },
      { message: "rank 0 is missing", permanent: false },
    ]);
  });

  it("interrupts a commit that hangs", async () => {
    const unit = await preparedUnit();
    await unit.command({ type: "commit", epoch: 2 });
    await unit.command({ type: "load", to: arrangement(3, "ep", [0, 1]), calibrate: false });
    await unit.finish("load");
    expect(unit.reports()[0]).toMatchObject({
      phase: "serving",
      arrangement: { epoch: 3, layout: "ep" },
      switch: { epoch: 2, phase: "failed" },
    });
  });

  it("stops serving when the unit goes on without it", async () => {
    const unit = await servingUnit();
    await unit.command({ type: "load", to: arrangement(2, "ep", [0]), calibrate: false });
    expect(unit.reports().map(({ phase }) => phase)).toEqual(["loading", "failed"]);
  });
});

describe("switching", () => {
  it("serves the old arrangement until the commit is through", async () => {
    const unit = await preparedUnit();
    await unit.command({ type: "commit", epoch: 2 });
    expect(unit.reports()[0]).toMatchObject({ phase: "serving", arrangement: ep, switch: { phase: "committing" } });
    await unit.finish("commit");
    expect(unit.reports()[0]).toMatchObject({ arrangement: tp, switch: { phase: "committed", figures } });
  });

  it("follows a peer's commit when its own copy of the command is lost", async () => {
    const unit = await preparedUnit();
    unit.bus.publish(unit.subjects.agentReports(0), {
      ...unit.agent(1).report(),
      switch: { epoch: 2, phase: "committing" },
    });
    await unit.bus.flush();
    expect(unit.engine(0).calls.at(-1)).toBe("commit");
  });

  it("does not commit what it has not prepared", async () => {
    const unit = await servingUnit();
    await unit.command({ type: "prepare", plan });
    await unit.command({ type: "commit", epoch: 2 });
    expect(unit.engine(0).calls).not.toContain("commit");
  });

  it("aborts a prepare under way, and then takes another", async () => {
    const unit = await servingUnit();
    await unit.command({ type: "prepare", plan });
    await unit.command({ type: "abort", epoch: 2 });
    expect(unit.engine(0).calls.at(-1)).toBe("abort");
    expect(unit.reports()[0]).toMatchObject({ phase: "serving", arrangement: ep, switch: { phase: "aborted" } });
    await unit.command({ type: "prepare", plan: { ...plan, to: { ...tp, epoch: 3 } } });
    await unit.finish("prepare");
    expect(unit.reports()[0]?.switch).toEqual({ epoch: 3, phase: "prepared" });
  });

  it("ignores a prepare that arrives after its abort", async () => {
    const unit = await servingUnit();
    await unit.command({ type: "abort", epoch: 2 });
    await unit.command({ type: "prepare", plan });
    expect(unit.engine(0).calls).toEqual(["load"]);
  });

  it("ignores an abort once it commits", async () => {
    const unit = await preparedUnit();
    await unit.command({ type: "commit", epoch: 2 });
    await unit.command({ type: "abort", epoch: 2 });
    await unit.finish("commit");
    expect(unit.reports()[0]?.arrangement).toEqual(tp);
  });

  it("keeps serving after a commit that rolled back, but not after one that broke", async () => {
    const unit = await preparedUnit();
    await unit.command({ type: "commit", epoch: 2 });
    await unit.engine(0).fail(new RolledBack("rank 2 is missing"));
    await unit.engine(1).fail(new Error("half converted"));
    expect(unit.reports()).toMatchObject([
      { phase: "serving", arrangement: ep, switch: { phase: "failed", error: "rank 2 is missing" } },
      { phase: "failed", switch: { phase: "failed", error: "half converted" } },
    ]);
  });

  it("refuses a plan that starts from another epoch", async () => {
    const unit = await servingUnit();
    await unit.command({ type: "prepare", plan: { ...plan, from: { ...ep, epoch: 4 }, to: { ...tp, epoch: 5 } } });
    expect(unit.reports()[0]?.switch?.error).toBe("node 0 is serving epoch 1, and cannot switch from epoch 4");
  });

  it("lets one node join while another leaves", async () => {
    const unit = await servingUnit(3);
    await unit.command({ type: "prepare", plan: { ...plan, to: arrangement(2, "ep", [0, 2]) } });
    await unit.finish("prepare");
    await unit.command({ type: "commit", epoch: 2 });
    await unit.finish("commit");
    expect(unit.reports().map(({ phase }) => phase)).toEqual(["serving", "empty", "serving"]);
  });
});

describe("work", () => {
  it("gives a generation back while it drains", async () => {
    const unit = await servingUnit();
    await unit.command({ type: "drain", members: ep.members.slice(0, 1) });
    await unit.submit(0, generation("g:1"));
    await unit.submit(1, generation("g:2"));
    expect(unit.output("g")).toEqual([
      { type: "refused", refusals: [{ id: "g:1", retry: true, message: "the agent is draining" }] },
    ]);
    expect(unit.engine(1).ids()).toEqual(["g:2"]);
  });

  it("drops what a lease leaves out, and nothing of another gateway", async () => {
    const unit = await servingUnit();
    for (const id of ["g:1", "g:2", "h:1"] as const) await unit.submit(0, generation(id));
    unit.bus.publish(unit.subjects.notices, { type: "lease", gateway: "g", ids: ["g:2"] });
    await unit.bus.flush();
    expect(unit.engine(0).ids()).toEqual(["g:2", "h:1"]);
  });

  it("lists what it holds until the gateway falls silent, and then frees it", async () => {
    const unit = await servingUnit();
    await unit.submit(0, generation("g:1"));
    await unit.clock.advance(leaseExpiryMs);
    expect(unit.output("g").at(-1)).toEqual({ type: "holding", samples: [["g:1", 0, 0]] });
    await unit.clock.advance(2 * leaseIntervalMs);
    expect(unit.engine(0).ids()).toEqual([]);
  });
});
