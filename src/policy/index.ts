export { decide } from "./decide.js";
export { type KnownUnit, observe, type ReceivedReport } from "./observe.js";
export * from "./types.js";
