// Installs both engines, and then runs their tests where only loopback exists, since vLLM's data-parallel ranks
// listen on every interface. Its arguments go to vitest, but for --without-sglang.
import { installSglang, installVllm } from "../dist/src/cli/install/engines.js";
import { isolationObstacle, runIsolated } from "../dist/src/cli/isolate.js";

const args = process.argv.slice(2).filter((arg) => arg !== "--without-sglang");
const vitest = ["vitest", "run", "--project", "engines", ...args];
try {
  const obstacle = isolationObstacle();
  if (obstacle) {
    const remedy = `on a network that you trust, \`npx ${vitest.join(" ")}\` runs them with vLLM's ports open`;
    throw new Error(`the engines' tests cannot have a network namespace (${obstacle}); ${remedy}`);
  }
  await installVllm({ announce: console.log });
  if (!process.argv.includes("--without-sglang")) await installSglang({ announce: console.log });
  process.exitCode = await runIsolated(vitest);
} catch (error) {
  console.error(`error: ${error.message}`);
  process.exitCode = 1;
}
