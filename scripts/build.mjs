// Takes a fresh clone to a runnable one: dependencies, native kernels, TypeScript, then the live view's page.
// With --package it is npm's `prepare` step, which leaves the kernels to be compiled where they are installed.
import { spawnSync } from "node:child_process";
import { chmodSync, cpSync, existsSync, statSync } from "node:fs";
import { fileURLToPath } from "node:url";

process.chdir(fileURLToPath(new URL("..", import.meta.url)));
const packaging = process.argv.includes("--package");
const tsc = "node_modules/.bin/tsc";

function run(command, ...args) {
  // Standard output stays clear for the answer of `npm pack`.
  const { status, error } = spawnSync(command, args, { stdio: ["inherit", process.stderr, "inherit"] });
  if (error) console.error(`cannot run ${command}: ${error.message}`);
  if (status !== 0) process.exit(status ?? 1);
}

function dependenciesAreCurrent() {
  // Within `npm install`, the lock file is written after the dependencies, and so looks newer.
  if (packaging) return existsSync(tsc);
  const installed = "node_modules/.package-lock.json";
  return existsSync(installed) && statSync(installed).mtimeMs >= statSync("package-lock.json").mtimeMs;
}

// An outer npm hands its own flags down, as in `npm install --global` or `npm pack --dry-run`.
if (!dependenciesAreCurrent())
  run("npm", "ci", "--include=dev", "--ignore-scripts", "--global=false", "--dry-run=false");
if (!packaging) run(process.execPath, "native/build.mjs");
run(tsc);
run(tsc, "--project", "src/gateway/view/page");
cpSync("src/gateway/view/page/static", "dist/browser", { recursive: true });
chmodSync("dist/src/cli/main.js", 0o755);
