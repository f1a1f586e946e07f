// Keeps a test cluster up between runs of the tests, or for trying things by hand.
import { once } from "node:events";
import { shutdownSignal } from "../../../src/support/process.js";
import { startCluster } from "./start.js";
import { clusterTools } from "./tools.js";

const { folder, stop } = await startCluster();
console.log(
  `export MOESHIFT_TEST_CLUSTER=${folder} KUBECONFIG=${folder}/kubeconfig PATH=${await clusterTools()}:$PATH`,
);
await once(shutdownSignal(), "abort");
await stop();
