import { cpSync, mkdirSync, readFileSync, realpathSync, rmSync, symlinkSync } from "node:fs";
import { dirname, join } from "node:path";
import { cachedFolder } from "../../support/cache.js";
import { inOwnNamespace, output } from "../harness/processes.js";

/** Whatever the command starts ends with it, and whatever it mounts is unmounted. */
export const contained = (command: string[], options = {}) =>
  output([...inOwnNamespace, "--mount-proc", ...command], options);

export async function installBuildTools() {
  const missing = (
    await output(["sh", "-c", "for each in buildah debootstrap; do command -v $each >/dev/null || echo $each; done"])
  )
    .split("\n")
    .filter(Boolean);
  if (missing.length === 0) return;
  await output(["apt-get", "update"]);
  await output(["apt-get", "install", "-y", "--no-install-recommends", ...missing]);
}

/** The root file system of a stand-in for the node image: a minimal Debian, with this machine's Node and npm. */
export async function baseRoot() {
  const [, release] = /^VERSION_CODENAME=(\w+)/m.exec(readFileSync("/etc/os-release", "utf8"));
  const folder = await cachedFolder(`base-image-${release}-node-${process.version}`, async (draft) => {
    const root = join(draft, "root");
    await contained(["debootstrap", "--variant=minbase", "--include=libatomic1", release, root]);
    rmSync(join(root, "var/cache/apt/archives"), { recursive: true });
    mkdirSync(join(root, "var/cache/apt/archives/partial"), { recursive: true });
    const prefix = dirname(dirname(realpathSync(process.execPath)));
    for (const part of ["bin/node", "include/node", "lib/node_modules/npm"]) {
      cpSync(join(prefix, part), join(root, "usr/local", part), { recursive: true, verbatimSymlinks: true });
    }
    symlinkSync("../lib/node_modules/npm/bin/npm-cli.js", join(root, "usr/local/bin/npm"));
  });
  return join(folder, "root");
}
