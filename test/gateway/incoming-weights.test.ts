import { expect, it } from "vitest";
import { initialWeights } from "../../src/protocol/controls.js";
import { openRouter } from "./router-harness.js";

const weights = { serial: 1, version: "v1" };

/** Two units, of which the first has applied an update that no operator confirms, and a request that waits. */
async function halfApplied(other: object) {
  const world = openRouter();
  const agents = [world.agent({ unit: 0 }), world.agent({ unit: 1 })];
  Object.assign(agents[0].state, { weights, controls: { revision: 1, weights: initialWeights, incomingSerial: 1 } });
  Object.assign(agents[1].state, other);
  await world.pass(250);
  const request = world.submit();
  await world.pass(5000);
  return { ...world, agents, request };
}

it("goes ahead with an update that every agent has applied, and says so to agents and the operator", async () => {
  const { agents, request, reports } = await halfApplied({ weights });
  expect(request.group.attempt).toBeDefined();
  expect(agents.flatMap(({ received }) => received)).toMatchObject([{ unconfirmedSerial: 1 }]);
  expect(reports.at(-1)?.unconfirmedSerial).toBe(1);
});

it.each([{ phase: "failed" }, { update: { epoch: 1, attempt: 1, serial: 1, phase: "applying" } }])(
  "holds requests while an agent is in %j, since the update may yet be undone",
  async (state) => {
    expect((await halfApplied(state)).request.group.attempt).toBeUndefined();
  },
);

it("never goes ahead with an update that has failed", async () => {
  const { request } = await halfApplied({ weights, controls: { revision: 2, weights: initialWeights } });
  expect(request.group.attempt).toBeUndefined();
});
