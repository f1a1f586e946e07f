import { writeFileSync } from "node:fs";
import { createServer, type RequestListener } from "node:http";
import { join } from "node:path";
import { describe, expect, it, onTestFinished } from "vitest";
import { createApi } from "../../src/local/api-server.js";
import { listen } from "../../src/support/listen.js";
import { World } from "../controllers/world.js";
import { eventually } from "../support/eventually.js";
import { scratchFolder } from "../support/fixtures.js";
import { run, start } from "./support.js";

async function serve(listener: RequestListener) {
  const server = createServer(listener);
  onTestFinished(() => server.close().closeAllConnections());
  return `http://127.0.0.1:${await listen(server, "127.0.0.1", 0)}`;
}

function kubeconfig(server: string) {
  const file = join(scratchFolder(), "config");
  const context = (name: string) => ({ name, context: { cluster: "c", user: "u", namespace: name } });
  const config = {
    clusters: [{ name: "c", cluster: { server, "insecure-skip-tls-verify": true } }],
    users: [{ name: "u", user: {} }],
    contexts: [context("default"), context("empty")],
    "current-context": "default",
  };
  writeFileSync(file, JSON.stringify(config));
  return { KUBECONFIG: file };
}

describe("status and switch", () => {
  it("work through the kubeconfig, in its context's namespace", async () => {
    const world = await World.serving();
    const env = kubeconfig(await serve(createApi(world.cluster)));
    const switched = run(["switch", "demo", "--to", "tp"], env);
    await eventually(() => expect(world.cluster.list("LayoutSwitch")).toHaveLength(1));
    await world.clock.advance(1000);
    expect(await switched).toMatchObject({ code: 0, stdout: expect.stringContaining("demo unit 0 switched ep → tp") });
    expect((await run(["status", "--context", "empty"], env)).stdout).toContain("No services.");
  });

  it("watch for changes, one JSON line each", async () => {
    const world = await World.serving();
    const watch = start(["status", "--watch", "-o", "json", "--server", await serve(createApi(world.cluster))]);
    await watch.prints(/^\{.*"layouts":"ep".*\}\n/);
    await world.requestSwitch("s", { to: "tp" });
    await world.clock.advance(1000);
    await watch.prints(/\n\{.*"layouts":"tp".*\}\n/);
  });

  it("name a missing service, and a server that is something else", async () => {
    const server = await serve(createApi((await World.serving()).cluster));
    expect(await run(["switch", "dmeo", "--to", "tp", "--server", server])).toMatchObject({
      code: 1,
      stderr: "error: there is no service dmeo, only demo\n",
    });
    const other = await serve((_, response) => response.end("<html>"));
    expect(await run(["status", "--server", other])).toMatchObject({
      code: 1,
      stderr: `error: ${other} is not a gateway of \`moeshift up\` (HTTP 200)\n`,
    });
  });
});
