// Takes a fresh clone to a runnable one: dependencies, native kernels, then TypeScript.
import { spawnSync } from "node:child_process";
import { chmodSync, existsSync, statSync } from "node:fs";
import { fileURLToPath } from "node:url";

process.chdir(fileURLToPath(new URL("..", import.meta.url)));

function run(command, ...args) {
  const { status, error } = spawnSync(command, args, { stdio: "inherit" });
  if (error) console.error(`cannot run ${command}: ${error.message}`);
  if (status !== 0) process.exit(status ?? 1);
}

function dependenciesAreCurrent() {
  const installed = "node_modules/.package-lock.json";
  return existsSync(installed) && statSync(installed).mtimeMs >= statSync("package-lock.json").mtimeMs;
}

if (!dependenciesAreCurrent()) run("npm", "ci", "--include=dev", "--ignore-scripts");
if (existsSync("native/build.mjs")) run(process.execPath, "native/build.mjs");
run("node_modules/.bin/tsc");
chmodSync("dist/src/cli/main.js", 0o755);
