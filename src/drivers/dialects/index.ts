import type { OutsideSettings } from "../../protocol/outside-settings.js";
import type { Dialect } from "./dialect.js";
import { sglang } from "./sglang.js";
import { vllm } from "./vllm.js";

export const dialects: Record<OutsideSettings["name"], Dialect> = { vllm, sglang };
