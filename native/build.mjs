// Builds build/kernels.node with nothing but a C++ compiler ($CXX, or the first of c++, g++ and clang++).
import { execFile, spawnSync } from "node:child_process";
import { createHash, randomUUID } from "node:crypto";
import fs from "node:fs";
import { homedir, tmpdir } from "node:os";
import { dirname, join } from "node:path";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";

const sources = dirname(fileURLToPath(import.meta.url));
const output = join(sources, "../build/kernels.node");
const stamp = `${output}.key`;

const compileFlags = "-std=c++17 -O2 -fPIC -fvisibility=hidden -ffp-contract=off -fno-math-errno -fno-strict-aliasing";
const linkFlags = process.platform === "darwin" ? "-bundle -undefined dynamic_lookup" : "-shared";
const units = [
  "addon.cc -DNAPI_VERSION=8",
  "kernels.cc -DKERNELS=portable",
  ...(process.arch === "x64"
    ? ["kernels.cc -DKERNELS=avx2 -mavx2 -mfma -mf16c", "kernels.cc -DKERNELS=avx512 -mavx512f -mfma -mf16c"]
    : []),
];

function findCompiler() {
  for (const candidate of process.env.CXX ? [process.env.CXX] : ["c++", "g++", "clang++"]) {
    const [command, ...args] = candidate.trim().split(/\s+/);
    const { status, stdout } = spawnSync(command, [...args, "--version"], { encoding: "utf8" });
    if (status === 0) return { command, args, version: stdout };
  }
}

function findHeaders() {
  const prefixes = [join(dirname(process.execPath), ".."), "/usr/local", "/usr"];
  return prefixes.map((prefix) => join(prefix, "include/node")).find((dir) => fs.existsSync(join(dir, "node_api.h")));
}

function sourceKey() {
  const hash = createHash("sha256").update(
    JSON.stringify([process.platform, process.arch, compileFlags, linkFlags, units]),
  );
  const names = fs.readdirSync(sources, { recursive: true }).filter((name) => /\.(cc|h)$/.test(name));
  for (const name of names.sort()) hash.update(name).update(fs.readFileSync(join(sources, name)));
  return hash.digest("hex");
}

/** A process that has the old file loaded keeps it, and none sees half of the new one. */
function writeAtomically(path, bytes) {
  const partial = `${path}.${randomUUID()}`;
  fs.mkdirSync(dirname(path), { recursive: true });
  try {
    fs.writeFileSync(partial, bytes);
    fs.renameSync(partial, path);
  } finally {
    fs.rmSync(partial, { force: true });
  }
}

async function compile(compiler, headers) {
  console.error("compiling the native kernels");
  const run = (...args) => promisify(execFile)(compiler.command, [...compiler.args, ...args], { cwd: sources });
  const folder = fs.mkdtempSync(join(tmpdir(), "moeshift-build-"));
  try {
    const objects = units.map((_, i) => join(folder, `${i}.o`));
    const results = await Promise.allSettled(
      units.map((unit, i) => run(...`${compileFlags} -c ${unit}`.split(" "), "-I", headers, "-o", objects[i])),
    );
    for (const result of results) if (result.status === "rejected") throw result.reason;
    await run(...linkFlags.split(" "), ...objects, "-o", join(folder, "kernels.node"));
    return fs.readFileSync(join(folder, "kernels.node"));
  } finally {
    fs.rmSync(folder, { recursive: true, force: true });
  }
}

/** The cache only saves time, so a build goes on when it cannot be read or written. */
function attempt(action) {
  try {
    return action();
  } catch {
    return undefined;
  }
}

async function build() {
  const key = sourceKey();
  if (fs.existsSync(output) && attempt(() => fs.readFileSync(stamp, "utf8")) === key) return;
  fs.rmSync(stamp, { force: true });

  const compiler = findCompiler();
  const headers = findHeaders();
  if (!compiler || !headers) {
    fs.rmSync(output, { force: true });
    const missing = compiler ? "Node's headers (include/node/node_api.h) were not found" : "no C++ compiler was found";
    console.warn(`warning: ${missing}, so the built-in engine will use its much slower TypeScript kernels`);
    return;
  }
  const name = `kernels-${createHash("sha256").update(key).update(JSON.stringify(compiler)).digest("hex").slice(0, 32)}.node`;
  const cached = () => join(process.env.XDG_CACHE_HOME || join(homedir(), ".cache"), "moeshift", name);
  let binary = attempt(() => fs.readFileSync(cached()));
  if (!binary) {
    binary = await compile(compiler, headers);
    attempt(() => writeAtomically(cached(), binary));
  }
  writeAtomically(output, binary);
  writeAtomically(stamp, key);
}

await build().catch((error) => {
  console.error(`cannot build the native kernels: ${error.message}`);
  process.exitCode = 1;
});
