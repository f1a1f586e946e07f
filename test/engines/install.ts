export { engineVariables, installSglang, installVllm } from "../../src/cli/install/engines.js";
