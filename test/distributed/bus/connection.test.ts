import { execFileSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { nkeys } from "nats";
import { describe, expect, it, onTestFinished } from "vitest";
import { connectBus } from "../../../src/distributed/bus/bus.js";
import { eventually } from "../../support/eventually.js";
import { scratchFolder } from "../../support/fixtures.js";
import { freePort, type NatsOptions, startNats } from "../../support/servers.js";
import { collect, openBus } from "./support.js";

async function serve(options?: NatsOptions) {
  const server = await startNats(options);
  onTestFinished(() => server.stop());
  return server;
}

async function expectRecovery(lose: (server) => unknown, restore: (server) => unknown, pingIntervalMs?: number) {
  const server = await serve();
  const bus = await openBus(server.access, { pingIntervalMs });
  const heard = await collect(bus, "news");
  await lose(server);
  await eventually(() => expect(bus.connected).toBe(false));
  bus.publish("news", "lost");
  await restore(server);
  await eventually(() => {
    bus.publish("news", "back");
    expect(heard[0]).toBe("back");
  });
}

describe("a connection", () => {
  it("is down while the server is, and comes back with its subscriptions", () =>
    expectRecovery(
      (server) => server.stop(),
      (server) => server.restart(),
    ));

  it("notices a server that stops answering pings", () =>
    expectRecovery(
      (server) => process.kill(server.pid, "SIGSTOP"),
      (server) => process.kill(server.pid, "SIGCONT"),
      200,
    ));

  it("waits for a server that starts late", async () => {
    const server = await serve();
    await server.stop();
    const [bus] = await Promise.all([openBus(server.access), server.restart()]);
    expect(bus.connected).toBe(true);
  });

  it("gives up at its deadline, and names the server but not the password", async () => {
    const port = await freePort();
    const error = await connectBus({ url: `nats://me:hunter2@127.0.0.1:${port}` }, { connectTimeoutMs: 300 }).catch(
      (error) => error,
    );
    expect(error.message).toContain(`cannot reach NATS at 127.0.0.1:${port} after 0.3 s`);
    expect(error.stack).not.toContain("hunter2");
  });

  it.each(["", "http://me:hunter2@127.0.0.1", "nats://me:hunter2@127.0.0.1:port"])("refuses the URL %j", (url) =>
    expect(connectBus({ url })).rejects.toThrow(/^the NATS URL is not valid(?!.*hunter2)/),
  );

  it("logs in with the URL's user, who may use only one prefix", async () => {
    const permissions = '{publish: "mine.>", subscribe: "mine.>"}';
    const server = await serve({
      config: `authorization { users: [{user: me, password: "p@ss/word", permissions: ${permissions}}] }`,
    });
    const bus = await openBus({ url: server.url.replace("//", `//me:${encodeURIComponent("p@ss/word")}@`) });
    const [mine, theirs] = [await collect(bus, "mine.a"), await collect(bus, "theirs.a")];
    bus.publish("theirs.a", 1);
    bus.publish("mine.a", 2);
    await bus.flush();
    expect({ mine, theirs }).toEqual({ mine: [2], theirs: [] });
  });

  it("signs the server's challenge with the seed of a credentials file", async () => {
    const user = nkeys.createUser();
    const server = await serve({ config: `authorization { users: [{nkey: ${user.getPublicKey()}}] }` });
    const block = (name: string, text: string) => `-----BEGIN ${name}-----\n${text}\n------END ${name}------\n`;
    const credentials = (key) => block("NATS USER JWT", "a.b.c") + block("USER NKEY SEED", Buffer.from(key.getSeed()));
    expect((await openBus({ url: server.url, credentials: credentials(user) })).connected).toBe(true);
    for (const wrong of [credentials(nkeys.createUser()), "not a credentials file"]) {
      await expect(connectBus({ url: server.url, credentials: wrong })).rejects.toThrow(/credentials/);
    }
  });

  it("trusts a TLS server only with its CA, and never falls back to plain text", async () => {
    const folder = scratchFolder();
    const [key, cert] = [join(folder, "key.pem"), join(folder, "cert.pem")];
    const request = "req -x509 -newkey rsa:2048 -nodes -subj /CN=localhost -addext subjectAltName=IP:127.0.0.1";
    execFileSync("openssl", [...request.split(" "), "-keyout", key, "-out", cert], { stdio: "ignore" });
    const [secure, plain] = [
      await serve({ config: `tls { cert_file: "${cert}", key_file: "${key}" }` }),
      await serve(),
    ];
    const url = secure.url.replace("nats:", "tls:");
    expect((await openBus({ url, ca: readFileSync(cert, "utf8") })).connected).toBe(true);
    for (const untrusted of [url, plain.url.replace("nats:", "tls:")]) {
      await expect(connectBus({ url: untrusted }, { connectTimeoutMs: 200 })).rejects.toThrow("cannot reach NATS");
    }
  });
});
