import { once } from "node:events";
import { appendFileSync, existsSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { connect, createServer, type Socket } from "node:net";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";

const folder = process.env.STAND_IN_FOLDER ?? "";
/** One agent stands for one node. */
const node = process.env.STAND_IN_NODE ?? String(process.ppid);
const devices = join(folder, "devices", node);

/** What a sleeping engine keeps of its devices. */
const residue = 0.1;

export function die(message: string, code = 1): never {
  console.error(`Traceback (most recent call last):\n${message}`);
  process.exit(code);
}

/** The last value of a flag, as argparse has it. */
export function flag(name: string) {
  const index = process.argv.lastIndexOf(`--${name}`);
  return index < 0 ? undefined : (process.argv[index + 1] ?? "");
}

export function record(event: object) {
  appendFileSync(join(folder, "events.jsonl"), `${JSON.stringify({ node, pid: process.pid, ...event })}\n`);
}

/** A test asks for a fault by making a file of that name. */
export function hasFault(name: string, layout: string) {
  return [`${name}-${layout}`, `${name}-${layout}-${node}`].some((file) => existsSync(join(folder, file)));
}

export function isAlive(pid: number) {
  try {
    return !/\) Z /.test(readFileSync(`/proc/${pid}/stat`, "utf8"));
  } catch {
    return false;
  }
}

/** Takes a share of the node's device memory, and dies as a real engine does if the others have left too little. */
function occupy(share: number) {
  mkdirSync(devices, { recursive: true });
  const others = readdirSync(devices).filter((pid) => Number(pid) !== process.pid && isAlive(Number(pid)));
  const used = others.reduce((sum, pid) => sum + Number(readFileSync(join(devices, pid), "utf8")), 0);
  if (used + share > 1) die(`torch.OutOfMemoryError: CUDA out of memory: ${share} wanted, ${used} in use`);
  writeFileSync(join(devices, String(process.pid)), String(share));
}

export interface Place {
  nodes: number;
  first: boolean;
  host: string;
  port: number;
  /** Of a device's memory. */
  share: number;
}

/** Joins the server's other nodes, and lives only as long as they do. On the first, returns the switch of all their memory. */
export async function joinRanks({ nodes, first, host, port, share }: Place) {
  const lose = () => die("RuntimeError: Connection closed by peer");
  const setAwake = (awake: boolean) => occupy(awake ? share : residue);
  setAwake(true);
  if (!first) {
    const socket = await dial(host, port);
    socket.on("data", (order) => {
      setAwake(String(order) === "true");
      socket.write("done");
    });
    await once(socket, "close").then(lose, lose);
  }
  const peers: Socket[] = [];
  if (nodes > 1) createServer((socket) => peers.push(socket.on("close", lose).on("error", lose))).listen(port, host);
  while (peers.length < nodes - 1) await sleep(10);
  return async (awake: boolean) => {
    setAwake(awake);
    await Promise.all(peers.map((peer) => peer.write(String(awake)) && once(peer, "data")));
  };
}

async function dial(host: string, port: number) {
  for (;;) {
    const socket = connect(port, host);
    if (await once(socket, "connect").catch(() => undefined)) return socket;
    await sleep(20);
  }
}
