import { spawn, spawnSync } from "node:child_process";
import { once } from "node:events";
import { constants } from "node:os";
import { codeOf, messageOf } from "../support/errors.js";

const probeTimeoutMs = 20_000;

/** What `ip link set lo up` does, for a machine without iproute2: the ioctl SIOCSIFFLAGS with the flag IFF_UP. */
const loopbackUpInPython = `import fcntl, socket, struct; fcntl.ioctl(socket.socket(), 0x8914, struct.pack("16sH22x", b"lo", 1))`;
const loopbackUp = `{ ip link set lo up 2>/dev/null || python3 -c '${loopbackUpInPython}'; } && exec "$@"`;

/**
 * The command line that runs `argv` in a network namespace of its own, which has only loopback. Nothing outside
 * reaches a port that it opens, and it reaches nothing outside. `isolationObstacle` says whether that works here.
 */
export function isolated(argv: string[], isRoot = process.getuid?.() === 0): string[] {
  return ["unshare", "--net", ...(isRoot ? [] : ["--map-root-user"]), "/bin/sh", "-c", loopbackUp, "sh", ...argv];
}

/** Why this machine cannot run an `isolated` command line. */
export function isolationObstacle(): string | undefined {
  if (process.platform !== "linux") return "only Linux has network namespaces";
  const [command = "", ...args] = isolated(["/bin/sh", "-c", ":"]);
  const { status, stderr, error } = spawnSync(command, args, { encoding: "utf8", timeout: probeTimeoutMs });
  if (error) return codeOf(error) === "ENOENT" ? "unshare is not on PATH" : messageOf(error);
  return status === 0 ? undefined : stderr.trim().split("\n").at(-1) || "unshare failed";
}

/**
 * Runs `argv` isolated, on this process's terminal and with its signals, and gives the exit code. With `ipc` it has
 * a channel to this process, whose closing tells a Node program that this one was killed.
 */
export async function runIsolated(argv: string[], { ipc = false } = {}): Promise<number> {
  const [command = "", ...args] = isolated(argv);
  const child = spawn(command, args, { stdio: ["inherit", "inherit", "inherit", ipc ? "ipc" : "ignore"] });
  for (const signal of ["SIGINT", "SIGTERM"] as const) process.on(signal, () => child.kill(signal));
  await once(child, "exit");
  return child.signalCode ? 128 + constants.signals[child.signalCode] : (child.exitCode ?? 1);
}
