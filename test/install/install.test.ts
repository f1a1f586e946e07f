import { execFile } from "node:child_process";
import { cpSync, mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";
import { promisify } from "node:util";
import { afterAll, beforeAll, expect, it } from "vitest";
import { start } from "../cli/support.js";
import { scratchFolder } from "../support/fixtures.js";

/** A user's shell has none of the settings that `npm run` hands down. */
const shell = Object.fromEntries(Object.entries(process.env).filter(([name]) => !name.startsWith("npm_")));

async function sh(cwd: string, command: string[], env: object = {}) {
  const [program, ...args] = command;
  const finished = promisify(execFile)(program, args, { cwd, env: { ...shell, ...env } });
  const { stdout } = await finished.catch((error) => Promise.reject(new Error(`${error.message}\n${error.stdout}`)));
  return stdout;
}

/** Installs into an empty folder. */
async function install(source: string, env: object = {}) {
  const folder = scratchFolder();
  writeFileSync(join(folder, "package.json"), '{"type": "module"}');
  await sh(folder, ["npm", "install", "--prefer-offline", "--no-audit", "--no-fund", source], env);
  const command = join(folder, "node_modules/.bin/moeshift");
  return { folder, moeshift: (...args: string[]) => start(args, { TMPDIR: folder }, command) };
}

const verdict = /(\d+) of (\d+) samples are right/;
const nativeKernels = { code: 0, stderr: "", stdout: expect.stringMatching(/uses its (avx\w+|portable) kernels/) };

let store: string;
let packed: { filename: string; files: { path: string }[] };
const tarball = () => join(store, packed.filename);

beforeAll(async () => {
  store = mkdtempSync(join(tmpdir(), "moeshift-pack-"));
  [packed] = JSON.parse(await sh(".", ["npm", "pack", "--json", "--pack-destination", store]));
});
afterAll(() => rmSync(store, { recursive: true }));

it("the package leaves out tests, benchmarks, outputs and anything compiled for this machine", () => {
  const paths = packed.files.map(({ path }) => path);
  expect(paths).toContain("charts/moeshift/Chart.yaml");
  expect(paths.filter((path) => /^(dist\/)?(test|bench)\/|\/out\/|\.(node|map|tsbuildinfo)$/.test(path))).toEqual([]);
});

it("the tarball runs the demo and its live view, and serves a strict TypeScript program", async () => {
  const { folder, moeshift } = await install(tarball());
  const demo = moeshift("demo", "--serve");
  const [, server] = await demo.prints(/Live view: (\S+)\/view\//);
  const [, right, all] = await demo.prints(verdict, 600_000);
  expect(right / all).toBeGreaterThan(0.5);
  const html = await (await fetch(`${server}/view/`)).text();
  const files = [...html.matchAll(/(?:src|href)="(.*?)"/g)].map(([, path]) => fetch(`${server}/view/${path}`));
  expect(new Set((await Promise.all(files)).map(({ status }) => status))).toEqual(new Set([200]));

  cpSync("test/install/consumer.ts", join(folder, "consumer.ts"));
  const examples = [...readFileSync("docs/reference/library.md", "utf8").matchAll(/```ts\n(.*?)```/gs)];
  for (const [index, [, code]] of examples.entries()) writeFileSync(join(folder, `example-${index}.ts`), code);
  const compilerOptions = {
    ...{ strict: true, exactOptionalPropertyTypes: true, noUncheckedIndexedAccess: true, skipLibCheck: false },
    ...{ module: "NodeNext", target: "ES2022", types: ["node"], typeRoots: [resolve("node_modules/@types")] },
  };
  writeFileSync(join(folder, "tsconfig.json"), JSON.stringify({ compilerOptions }));
  await sh(folder, [resolve("node_modules/.bin/tsc")]);
  const model = "node_modules/moeshift/examples/collatz/model";
  expect(JSON.parse(await sh(folder, [process.execPath, "consumer.js", server, model]))).toEqual({
    ...{ switched: ["cp", "Succeeded"], refusal: 409, timeout: "10m" },
    ...{ services: [[2, "Ready"]], fits: true },
  });

  demo.child.kill("SIGINT");
  // With no warning, the kernels that ran were those that the install compiled.
  expect(await demo.ended).toMatchObject({ code: 0, stderr: "" });
});

it("a git URL installs, and runs the demo with the native kernels", async () => {
  const repository = scratchFolder();
  for (const name of readdirSync(".").filter((name) => !/^(\.git|node_modules|dist|build)$/.test(name))) {
    cpSync(name, join(repository, name), { recursive: true });
  }
  const commit = "git -c user.name=test -c user.email=test@example.invalid -c commit.gpgsign=false commit -qm copy";
  await sh(repository, ["sh", "-c", `git init -q && git add -A && ${commit}`]);
  const { moeshift } = await install(`git+file://${repository}`);
  expect(await moeshift("demo").ended).toMatchObject({ code: 0, stderr: "", stdout: expect.stringMatching(verdict) });
  expect(await moeshift("kernels").ended).toMatchObject(nativeKernels);
});

it("with no compiler it installs, serves, says what is slower, and takes the kernels later", async () => {
  const { moeshift } = await install(tarball(), { CXX: "/no/compiler" });
  const demo = moeshift("demo");
  await demo.prints(/ samples, [1-9][\d,]* tokens/, 600_000);
  demo.child.kill("SIGINT");
  expect((await demo.ended).stderr).toMatch(/^warning: the native kernels are not built.*slower.*moeshift kernels`\n$/);
  expect(await moeshift("kernels").ended).toMatchObject({ ...nativeKernels, stderr: expect.any(String) });
});
