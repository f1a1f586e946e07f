import { describe, expect, it } from "vitest";
import { Checkpoint } from "../../src/model/loader/checkpoint.js";
import { RolledBack } from "../../src/protocol/engine.js";
import { range, sumOf } from "../../src/support/collections.js";
import { never, startUnit, type TestUnit } from "../support/unit.js";
import { heldBy, moeFolder, promptOf, tokensOf, useNats } from "./support.js";

const nats = useNats();
const streams = (unit: TestUnit, from: number, to: number) =>
  range(to - from).map((i) =>
    unit.submit(promptOf(30, from + i), { n: from + i === 0 ? 2 : 1, temperature: 1, maxTokens: 64 }),
  );

describe("shrinking", () => {
  it.each(["overlapped", "inPlace"] as const)("from 4 nodes to 2 %s loses and repeats no token", async (strategy) => {
    const unit = await startUnit({ nats: nats(), modelPath: moeFolder, nodes: 4, devices: 1, layout: "ep" });
    const expected = await tokensOf(streams(unit, 0, 10));
    const [first, leaver, second] = unit.members;
    const plan = unit.plan("ep", strategy, [first, second]);
    await unit.prepare(plan);
    const requests = streams(unit, 0, 8);
    await requests[0].reaches(10);
    const committed = unit.commit(plan);
    requests.push(...streams(unit, 8, 10));
    await committed;

    expect(await tokensOf(requests)).toEqual(expected);
    expect(await leaver.engine.shardDigests()).toEqual([]);
    await expect(unit.submit([1], { on: leaver }).done).rejects.toMatchObject({ retry: true });
  });

  it("in tp may leave out a node that has died", async () => {
    const unit = await startUnit({ nats: nats(), modelPath: moeFolder, nodes: 2, devices: 2, layout: "tp" });
    const expected = await tokensOf(streams(unit, 0, 2));
    const [survivor, dead] = unit.members;
    await dead.engine.close();
    unit.members = [survivor];
    expect(await tokensOf(streams(unit, 0, 2))).toEqual(expected);

    unit.arrangement.members.pop();
    await unit.switchTo("ep");
    expect(await tokensOf(streams(unit, 0, 2))).toEqual(expected);
    expect(unit.failures).toEqual([]);
  });
});

describe("growing", () => {
  it.each(["ep", "tp"] as const)("in %s gives a node without a checkpoint each byte once", async (layout) => {
    const unit = await startUnit({ nats: nats(), modelPath: moeFolder, nodes: 1, devices: 2, layout });
    const expected = await tokensOf(streams(unit, 0, 6));
    const plan = unit.plan(layout, "overlapped", [...unit.members, unit.addNode("/nowhere")]);
    await unit.prepare(plan);
    const requests = streams(unit, 0, 6);
    await requests[0].reaches(2);
    const [, joiner] = await unit.commit(plan);
    expect(heldBy(unit)[1]).toBeGreaterThan(0);
    expect(await tokensOf(requests)).toEqual(expected);

    const checkpoint = await Checkpoint.open(moeFolder);
    checkpoint.close();
    const needed = checkpoint.tensors.filter(({ expert = 4 }) => layout === "tp" || expert >= 4);
    expect(joiner.weightBytesBetweenNodes).toBe(sumOf(needed, ({ rows, columns }) => 2 * rows * columns));
  });

  it("rolls back when the new node stops between prepare and commit, and works when asked again", async () => {
    const unit = await startUnit({ nats: nats(), modelPath: moeFolder, nodes: 2, devices: 1, layout: "ep" });
    const expected = await tokensOf(streams(unit, 0, 4));
    const doomed = unit.addNode();
    await unit.prepare(unit.plan("ep", "overlapped", [...unit.members, doomed]));
    const requests = streams(unit, 0, 4);
    await doomed.engine.close();
    await Promise.all(unit.members.map(({ engine }) => expect(engine.commit(never)).rejects.toThrow(RolledBack)));
    expect(await tokensOf(requests)).toEqual(expected);

    await unit.switchTo("ep", "overlapped", [...unit.members, unit.addNode()]);
    expect(await tokensOf(streams(unit, 0, 4))).toEqual(expected);
    expect(unit.failures).toEqual([]);
  });
});
