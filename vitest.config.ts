import { defineConfig } from "vitest/config";

const seconds = 1000;

/** Each needs what `npm test` does not: Chromium, npm's registry, a control plane, vLLM and SGLang. */
const apart = ["browser", "install", "cluster", "engines"];

// Timeouts only end a hung test. No test asserts on speed; that is what bench/ is for.
export default defineConfig({
  test: {
    projects: [
      {
        test: {
          name: "unit",
          include: ["test/**/*.test.ts"],
          exclude: apart.map((name) => `test/${name}/**`),
          testTimeout: 180 * seconds,
          hookTimeout: 180 * seconds,
        },
      },
      ...apart.map((name) => ({
        test: {
          name,
          include: [`test/${name}/**/*.test.ts`],
          fileParallelism: false,
          globalSetup: name === "cluster" ? ["test/cluster/setup.ts"] : [],
          testTimeout: 900 * seconds,
          hookTimeout: 2700 * seconds,
        },
      })),
    ],
  },
});
