import { setImmediate as nextTurn } from "node:timers/promises";
import { setFlagsFromString } from "node:v8";
import { runInNewContext } from "node:vm";
import { expect, it, onTestFinished } from "vitest";
import { openCommunicator } from "../../../src/distributed/collective/communicator.js";

setFlagsFromString("--expose-gc");
const collectGarbage = runInNewContext("gc");

it("a closed group does not keep alive whoever closed it", async () => {
  const address = { instance: "alone", device: 0 };
  const communicator = await openCommunicator({ address });
  onTestFinished(() => communicator.close());
  const group = communicator.newGroup({ epoch: 1, name: "reshard", ranks: [address], timeoutMs: 1000 });
  const owner = new WeakRef({
    stop() {
      group.close();
    },
  });
  owner.deref()?.stop();
  await nextTurn();
  collectGarbage();
  expect(owner.deref()).toBeUndefined();
});
