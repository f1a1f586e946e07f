export type { RankAddress } from "../transport/transport.js";
export type { Communicator } from "./communicator.js";
export type { PointToPoint, ProcessGroup, ProcessGroupOptions } from "./process-group.js";
