import { once } from "node:events";
import { connect, createServer, Socket } from "node:net";
import { onTestFinished, vi } from "vitest";
import { listen } from "../../../src/support/http.js";

/** Leads every direct stream that this thread dials through a proxy, which can break it. */
export async function tapStreams() {
  const streams = new Map<Socket, { port: number; ends: Socket[] }>();
  const proxy = createServer(async (near) => {
    near.on("error", () => {});
    const [greeting] = await once(near, "data").catch(() => []);
    const stream = [...streams].find(([dialler]) => dialler.localPort === near.remotePort)?.[1];
    if (!stream || !greeting || !tap.reachable) return void near.destroy();
    const far = connect(stream.port, "127.0.0.1").on("error", () => near.destroy());
    stream.ends = [near, far];
    far.write(greeting);
    near.pipe(far).pipe(near);
  });
  const port = await listen(proxy, "127.0.0.1", 0);
  const dial = Socket.prototype.connect;
  const spy = vi.spyOn(Socket.prototype, "connect").mockImplementation(function (this: Socket, ...args) {
    const options = args.flat()[0];
    if (options.onread) {
      streams.set(this, { port: options.port, ends: [] });
      options.port = port;
    }
    return dial.apply(this, args);
  });
  const tap = {
    reachable: true,
    /** The ports that ranks have been invited to. */
    ports: () => [...streams.values()].map((stream) => stream.port),
    cut() {
      for (const { ends } of streams.values()) for (const socket of ends) socket.destroy();
    },
    /** The streams that are open now stay open, and carry nothing more. */
    silence() {
      for (const { ends } of streams.values()) for (const socket of ends) socket.unpipe().pause();
    },
  };
  onTestFinished(() => {
    spy.mockRestore();
    tap.cut();
    proxy.close();
  });
  return tap;
}
