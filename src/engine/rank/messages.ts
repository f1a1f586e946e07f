import type { EndpointOptions } from "../../collective/endpoint.js";
import type { Rank, RankSettings } from "./rank.js";

export interface WorkerData {
  rank: RankSettings;
  endpoint: Omit<EndpointOptions, "log">;
  logLevel: string;
}

export type Method = keyof Rank;

export interface Call {
  id: number;
  method: Method;
  args: unknown[];
}

export type Reply = { id: number; result: unknown } | { id: number; error: string; isInputError: boolean };
