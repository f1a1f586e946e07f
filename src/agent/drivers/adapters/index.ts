import type { ExternalSettings } from "../../../protocol/engine-settings.js";
import type { EngineAdapter } from "./adapter.js";
import { sglang } from "./sglang.js";
import { vllm } from "./vllm.js";

export const engineAdapters: Record<ExternalSettings["name"], EngineAdapter> = { vllm, sglang };
