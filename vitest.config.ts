import { defineConfig } from "vitest/config";

const seconds = 1000;

// Timeouts only end a hung test. No test asserts on speed; that is what bench/ is for.
export default defineConfig({
  test: {
    projects: [
      {
        test: {
          name: "unit",
          include: ["test/**/*.test.ts"],
          exclude: ["test/cluster/**", "test/engines/**"],
          testTimeout: 180 * seconds,
          hookTimeout: 180 * seconds,
        },
      },
      ...["cluster", "engines"].map((name) => ({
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
