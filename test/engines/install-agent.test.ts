import { execFileSync } from "node:child_process";
import { expect, it } from "vitest";
import { installedCommand } from "../../src/protocol/engine-settings.js";
import { run } from "../cli/support.js";
import { scratchFolder } from "../support/fixtures.js";

it("`moeshift install-agent` leaves an agent that needs no Node on the PATH", async () => {
  const folder = scratchFolder();
  expect(await run(["install-agent", folder])).toMatchObject({ code: 0 });
  const [node, main] = installedCommand(folder);
  // It gets as far as its settings only once all of its code has loaded.
  expect(() => execFileSync(node, [main, "agent"], { env: {}, stdio: "pipe" })).toThrow("MOESHIFT_CONFIG is not set");
});
