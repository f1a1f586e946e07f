// `lint` runs ruff on all Python. `types` runs mypy on the vLLM plugin, against the types of the vLLM that it is for.
// Both install what they need.
import { spawnSync } from "node:child_process";
import { join } from "node:path";
import { cachedFolder, cacheRoot } from "../dist/src/cli/install/cache.js";
import { installVllm } from "../dist/src/cli/install/engines.js";
import { installPackages } from "../dist/src/cli/install/python.js";

const packages = ["ruff==0.17.8", "mypy==2.5.0"];
const tools = join(
  await cachedFolder(packages.join("-").replaceAll("==", "-"), (to) => installPackages(to, packages)),
  "bin",
);

function run(tool, ...args) {
  const { status } = spawnSync(join(tools, tool), args, { stdio: "inherit" });
  if (status !== 0) process.exit(status ?? 1);
}

if (process.argv[2] === "lint") {
  run("ruff", "check", "--no-cache");
  run("ruff", "format", "--no-cache", "--check", "vllm-plugin", "test/engines");
} else {
  const python = join(await installVllm({ announce: console.log }), "python");
  const places = ["--config-file", "vllm-plugin/mypy.ini", "--cache-dir", join(cacheRoot, "mypy")];
  run("mypy", ...places, "--python-executable", python, "vllm-plugin/moeshift_vllm");
}
