import { expect, it } from "vitest";
import { LeaderElector } from "../../src/kube/leader-election.js";
import { StatusError } from "../../src/kube/rest-client.js";
import { silentLogger } from "../../src/support/log.js";
import { ManualClock } from "../support/manual-clock.js";

/** Two candidates for one Lease of 15 s, of which the first has won. */
async function setUp() {
  const clock = new ManualClock();
  const store = { lease: undefined, version: 0 };
  const candidate = (identity: string) => {
    const state = { cutOff: false, outcome: "waiting", stop: new AbortController() };
    const write = async (_path, { metadata, spec }) => {
      if (metadata.resourceVersion !== store.lease?.metadata.resourceVersion) throw new StatusError(409, "conflict");
      store.lease = { metadata: { resourceVersion: `${++store.version}` }, spec };
    };
    const find = () => (state.cutOff ? new Promise(() => {}) : Promise.resolve(store.lease));
    const options = { namespace: "system", name: "lock", identity, leaseSeconds: 15, clock, log: silentLogger };
    const election = new LeaderElector({ find, create: write, replace: write }, options);
    const run = async () => {
      await election.acquire(state.stop.signal);
      state.outcome = "leading";
      await election.hold(state.stop.signal);
      await election.release();
      state.outcome = "released";
    };
    run().catch((error) => Object.assign(state, { outcome: error.message }));
    return state;
  };
  const [first, second] = [candidate("first"), candidate("second")];
  await clock.advance(0);
  return { clock, store, first, second };
}

it("keeps one leader for as long as it renews", async () => {
  const { clock, store, first, second } = await setUp();
  await clock.advance(600_000);
  expect([first.outcome, second.outcome]).toEqual(["leading", "waiting"]);
  expect(store.lease.spec).toMatchObject({ leaseTransitions: 0, renewTime: expect.stringMatching(/\.\d{6}Z$/) });
});

it("stops a leader whose requests hang before its rival starts", async () => {
  const { clock, store, first, second } = await setUp();
  first.cutOff = true;
  await clock.advance(10_000);
  expect([first.outcome, second.outcome]).toEqual(["lost the lease system/lock", "waiting"]);
  await clock.advance(10_000);
  expect(second.outcome).toBe("leading");
  expect(store.lease.spec).toMatchObject({ holderIdentity: "second", leaseTransitions: 1 });
});

it("hands over at once when the leader stops in good order", async () => {
  const { clock, first, second } = await setUp();
  first.stop.abort();
  await clock.advance(2000);
  expect([first.outcome, second.outcome]).toEqual(["released", "leading"]);
});

it("gives up as soon as it sees another holder, however wrong that one's clock is", async () => {
  const { clock, store, first, second } = await setUp();
  const spec = { holderIdentity: "third", leaseDurationSeconds: 15, renewTime: "1999-01-01T00:00:00.000000Z" };
  store.lease = { metadata: { resourceVersion: "edited" }, spec };
  await clock.advance(2000);
  expect([first.outcome, second.outcome]).toEqual(["lost the lease system/lock", "waiting"]);
});
