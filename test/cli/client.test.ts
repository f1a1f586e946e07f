import { once } from "node:events";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, it } from "vitest";
import { createApiServer } from "../../src/kube/local/api-server.js";
import { World } from "../controllers/world.js";
import { eventually } from "../support/eventually.js";
import { scratchFolder } from "../support/fixtures.js";
import { serve } from "../support/http.js";
import { run, start } from "./support.js";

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
    const env = kubeconfig(await serve(createApiServer(world.cluster)));
    const switched = run(["switch", "demo", "--to", "tp"], env);
    await eventually(() => expect(world.cluster.list("LayoutSwitch")).toHaveLength(1));
    await world.clock.advance(1000);
    expect(await switched).toMatchObject({ code: 0, stdout: expect.stringContaining("demo unit 0 switched ep → tp") });
    expect((await run(["status", "--context", "empty"], env)).stdout).toContain("No services.");
  });

  it("watch for changes, one JSON line each", async () => {
    const world = await World.serving();
    const watch = start(["status", "--watch", "-o", "json", "--server", await serve(createApiServer(world.cluster))]);
    await watch.prints(/^\{.*"layouts":"ep".*\}\n/);
    await world.requestSwitch("s", { to: "tp" });
    await world.clock.advance(1000);
    await watch.prints(/\n\{.*"layouts":"tp".*\}\n/);
  });

  it("go on watching while the server is away", async () => {
    const world = await World.serving();
    const api = createApiServer(world.cluster);
    let away = false;
    const server = await serve((request, response) => (away ? request.socket.destroy() : api(request, response)));
    const watch = start(["status", "--watch", "--server", server]);
    await watch.prints(/demo 0 +Serving +ep/);
    away = true;
    const [warning] = await once(watch.child.stderr, "data");
    expect(`${warning}`).toMatch(/^warning: cannot reach/);
    await world.requestSwitch("s", { to: "tp", reason: "one\ntwo\x1b[2J" });
    await world.untilSwitch("s", "Succeeded");
    away = false;
    await watch.prints(/---\n.*ep → tp +Succeeded .* one two \[2J\n/s);
    watch.child.kill("SIGINT");
    expect(await watch.ended).toMatchObject({ code: 0 });
  });

  it("name a missing service, and a server that is something else", async () => {
    const server = await serve(createApiServer((await World.serving()).cluster));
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
