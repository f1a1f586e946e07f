import { once } from "node:events";
import { chmodSync, existsSync, mkdirSync, readFileSync, rmSync, statSync, symlinkSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { inOwnNamespace, spawnLogged, until } from "../processes.js";
import type { Image } from "./host.js";
import type { Volume } from "./volumes.js";

export interface SandboxSpec {
  /** Holds the root file system, `log` and `pid`. */
  folder: string;
  image: Image;
  command: string[];
  environment: Record<string, string>;
  workingDir: string;
  /** By their path in the container. */
  mounts: Record<string, Volume>;
  user: number;
  readOnlyRoot: boolean;
}

export interface Sandbox {
  /** The command's process, as this machine numbers it. */
  pid: number;
  exitCode: Promise<number>;
}

const system = ["/usr", "/bin", "/sbin", "/lib", "/lib64", "/sys", "/etc/ld.so.cache", "/etc/alternatives"];
const devices = ["/dev/null", "/dev/zero", "/dev/urandom"];

// Runs as PID 1 of its namespace. /proc is still the machine's, so it gives the number that the kubelet can signal.
// A change of user clears the parent-death signal, so setpriv asks for it again.
const enter = `
folder=$1 mode=$2 directory=$3 identity=$4; shift 4
read -r pid rest < /proc/self/stat
mount --bind "$folder/root" "$folder/root"
mount --all --fstab "$folder/fstab"
mount -o "remount,bind,$mode" "$folder/root"
echo "$pid" > "$folder/pid"
hostname "$HOSTNAME"
exec unshare --root "$folder/root" --wd "$directory" setpriv $identity --no-new-privs --pdeathsig KILL -- "$@"`;

function layOutRoot({ folder, image, mounts }: SandboxSpec): void {
  const root = join(folder, "root");
  rmSync(root, { recursive: true, force: true });
  for (const name of ["proc", "tmp", "etc", "dev", "opt/image"]) mkdirSync(join(root, name), { recursive: true });
  chmodSync(join(root, "tmp"), 0o1777);
  writeFileSync(join(root, "etc/nsswitch.conf"), "hosts: files\n");
  for (const [name, path] of Object.entries(image.programs)) symlinkSync(path, join(root, "opt/image", name));
  const shared = [...system, ...image.folders, ...Object.values(image.programs)].filter(existsSync);
  const binds: [string, Volume][] = [
    ...shared
      .filter((path) => !shared.some((other) => path.startsWith(`${other}/`)))
      .map((path): [string, Volume] => [path, { path, readOnly: true }]),
    ...devices.map((path): [string, Volume] => [path, { path, readOnly: false }]),
    ...Object.entries(mounts).sort(([a], [b]) => a.length - b.length),
  ];
  const escaped = (path: string): string => path.replaceAll(" ", "\\040");
  const lines = binds.map(([target, { path, readOnly }]) => {
    const point = join(root, target);
    mkdirSync(statSync(path).isDirectory() ? point : dirname(point), { recursive: true });
    if (!existsSync(point)) writeFileSync(point, "");
    return `${escaped(path)} ${escaped(point)} none rbind,${readOnly ? "ro" : "rw"}\n`;
  });
  writeFileSync(join(folder, "fstab"), `${lines.join("")}proc ${escaped(root)}/proc proc defaults\n`);
}

/** Runs a command with a container's view: its own root, mounts, process tree and user, on the machine's network. */
export async function startSandbox(spec: SandboxSpec): Promise<Sandbox> {
  const { folder, user } = spec;
  layOutRoot(spec);
  const pidFile = join(folder, "pid");
  rmSync(pidFile, { force: true });
  const identity = `--reuid ${user} --regid ${user} --clear-groups`;
  const settings = [folder, spec.readOnlyRoot ? "ro" : "rw", spec.workingDir, identity];
  const command = [...inOwnNamespace, "--uts", "sh", "-ec", enter, "sandbox", ...settings, ...spec.command];
  const child = spawnLogged(command, join(folder, "log"), { env: spec.environment });
  const exitCode = once(child, "exit").then(([code]) => code ?? 137);
  const pid = await until("a container's start", async () => {
    return child.exitCode === null ? Number(readFileSync(pidFile, "utf8")) : child.pid;
  });
  return { pid, exitCode };
}
