import { spawnSync } from "node:child_process";
import fs from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { afterEach, beforeEach, describe, expect, it } from "vitest";

let root: string;
const at = (path: string) => join(root, path);

function node(args: string[], env: Record<string, string> = {}) {
  const defaults = { PATH: process.env.PATH, CXX: `sh ${at("compiler.sh")}`, XDG_CACHE_HOME: at("cache") };
  return spawnSync(process.execPath, args, { cwd: root, env: { ...defaults, ...env }, encoding: "utf8" });
}

const build = (env?: Record<string, string>) => node(["native/build.mjs"], env);
const compiled = { status: 0, stderr: "compiling the native kernels\n" };
const silent = { status: 0, stderr: "" };

beforeEach(() => {
  root = fs.mkdtempSync(join(tmpdir(), "moeshift-native-"));
  fs.cpSync("native", at("native"), { recursive: true });
  // A stand-in compiler, whose last argument is its output.
  fs.writeFileSync(at("compiler.sh"), 'for last; do :; done; [ "$last" = --version ] || echo binary > "$last"');
});

afterEach(() => fs.rmSync(root, { recursive: true }));

describe("the native build", () => {
  it("compiles again only when a source has changed", () => {
    expect(build()).toMatchObject(compiled);
    fs.rmSync(at("cache"), { recursive: true });
    expect(build()).toMatchObject(silent);
    fs.appendFileSync(at("native/kernels/simd.h"), "\n");
    expect(build()).toMatchObject(compiled);
  });

  it("serves a fresh checkout from the cache", () => {
    build();
    fs.rmSync(at("build"), { recursive: true });
    expect(build()).toMatchObject(silent);
    expect(fs.readFileSync(at("build/kernels.node"), "utf8")).toBe("binary\n");
  });

  it("does without a cache that cannot be written", () => {
    expect(build({ XDG_CACHE_HOME: at("compiler.sh") })).toMatchObject(compiled);
    expect(fs.existsSync(at("build/kernels.node"))).toBe(true);
  });

  it("fails with the compiler's message", () => {
    fs.writeFileSync(at("compiler.sh"), '[ "$1" = --version ] || { echo out of registers >&2; exit 1; }');
    expect(build()).toMatchObject({ status: 1, stderr: expect.stringContaining("out of registers") });
  });

  it("only warns when there is no compiler, and the TypeScript kernels say once that they are slower", () => {
    expect(build({ CXX: at("absent") })).toMatchObject({
      status: 0,
      stderr: expect.stringContaining("no C++ compiler"),
    });
    for (const path of ["package.json", "dist/src/kernels", "dist/src/support"])
      fs.cpSync(path, at(path), { recursive: true });
    const script = `import("./dist/src/kernels/index.js").then(({ loadKernels, measureMemoryBandwidth }) =>
      console.log(loadKernels().name, loadKernels().name, measureMemoryBandwidth(1) > 0))`;
    const { stdout, stderr } = node(["-e", script]);
    expect(stdout).toBe("typescript typescript true\n");
    expect(stderr.match(/native kernels are not built.*slower/g)).toHaveLength(1);
  });
});
