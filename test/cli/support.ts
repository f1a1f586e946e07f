import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { writeFileSync } from "node:fs";
import { createRequire } from "node:module";
import { join } from "node:path";
import { expect, onTestFailed, onTestFinished } from "vitest";
import { stringify } from "yaml";
import { eventually } from "../support/eventually.js";
import { scratchFolder } from "../support/fixtures.js";

const main = createRequire(import.meta.url).resolve("#dist/src/cli/main.js");

export const resource = (kind: string, name: string, spec: object) => ({
  apiVersion: "moeshift.dev/v1alpha1",
  kind,
  metadata: { name },
  spec,
});

export function writeManifest(content: object[] | string | Buffer, folder = scratchFolder()) {
  const file = join(folder, "manifest.yaml");
  writeFileSync(file, Array.isArray(content) ? content.map((object) => stringify(object)).join("---\n") : content);
  return file;
}

/** Starts the `moeshift` command. It is stopped when the test ends. */
export function start(args: string[], env: object = {}, script = main) {
  const child = spawn(process.execPath, [script, ...args], { env: { ...process.env, ...env } });
  const output = { stdout: "", stderr: "" };
  child.stdout.on("data", (chunk) => (output.stdout += chunk));
  child.stderr.on("data", (chunk) => (output.stderr += chunk));
  const ended = once(child, "close").then(([code]) => ({ code, ...output }));
  onTestFailed(() => console.error(`moeshift ${args.join(" ")}\n${output.stderr.slice(-20_000)}`));
  onTestFinished(async () => {
    child.kill("SIGTERM");
    await ended;
  });
  return {
    child,
    ended,
    /** The first match in standard output, once there is one. */
    prints: (pattern: RegExp, timeoutMs?: number) =>
      eventually(() => {
        expect(output.stdout, output.stderr).toMatch(pattern);
        return pattern.exec(output.stdout) ?? [];
      }, timeoutMs),
    /** Its child processes, with the role of each. */
    pods: () => processes().filter(({ parent }) => parent === child.pid),
  };
}

export const run = (args: string[], env?: object) => start(args, env).ended;

function processes() {
  const rows = execFileSync("ps", ["-A", "-ww", "-o", "pid=,ppid=,state=,args="], { encoding: "utf8" })
    .trim()
    .split("\n");
  return rows
    .map((row) => row.trim().split(/\s+/))
    .filter(([, , state]) => !state?.startsWith("Z"))
    .map((fields) => ({ pid: Number(fields[0]), parent: Number(fields[1]), role: fields.at(-1) }));
}

export const stillRunning = (pods: { pid: number }[]) =>
  processes().filter(({ pid }) => pods.some((pod) => pod.pid === pid));
