// Loaded into every thread of every process under test. It acts only on the harness's orders.
import { subscribe } from "node:diagnostics_channel";
import type { Socket } from "node:net";
import { BroadcastChannel, isMainThread } from "node:worker_threads";
import type { Moment } from "./moments.js";

export type ProbeOrder =
  /** Stop at this fraction of the least time that the moment has lasted. */
  | { type: "arm"; moment: Moment; fraction: number }
  | { type: "cut" }
  | { type: "measure"; round: number }
  | { type: "ping" };

export type ProbeNews =
  /** `late`: the moment was over first. */
  | { type: "tripped"; late: boolean }
  | { type: "cut"; streams: number }
  | { type: "measured"; round: number; heapBytes: number; residentBytes: number }
  | { type: "pong" };

const threads = new BroadcastChannel("probe");
threads.unref();

const accepted = new Set<Socket>();
subscribe("net.server.socket", (message) => {
  const { socket } = message as { socket: Socket };
  accepted.add(socket.on("close", () => accepted.delete(socket)));
});

function tell(news: ProbeNews): void {
  if (!isMainThread) threads.postMessage(news);
  else if (process.connected) process.send?.(news);
}

function obey(order: ProbeOrder): void {
  if (order.type === "cut") {
    tell({ type: "cut", streams: accepted.size });
    for (const socket of accepted) socket.destroy();
  } else if (order.type === "measure") {
    globalThis.gc?.();
    const { heapUsed, rss } = process.memoryUsage();
    tell({ type: "measured", round: order.round, heapBytes: heapUsed, residentBytes: rss });
  }
}

if (isMainThread) {
  const breakpoint = process.argv.at(-1) === "agent" ? await import("./breakpoint.js") : undefined;
  threads.onmessage = ({ data }) => tell(data as ProbeNews);
  process.on("message", (order: ProbeOrder) => {
    if (order.type === "ping") return tell({ type: "pong" });
    if (order.type === "arm") return breakpoint?.arm(order, (late) => tell({ type: "tripped", late }));
    threads.postMessage({ order });
    return obey(order);
  });
} else {
  threads.onmessage = ({ data }) => {
    const { order } = data as { order?: ProbeOrder };
    if (order) obey(order);
  };
}
