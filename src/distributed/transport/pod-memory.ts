import { trafficClasses } from "./frame.js";

/**
 * The memory that the ranks of one pod share: each device's counters, then the ring buffers of `ShmTransports`, then
 * the buffers of `ShmCommunicator`. It is plain data, so that it can be handed to worker threads.
 */
export interface PodMemory {
  devices: number;
  buffer: SharedArrayBuffer;
}

export const ringBufferBytes = 2 * 2 ** 20;

/** `ShmCommunicator` has two buffers of this size for each device. */
export const shmBufferBytes = 2 * 2 ** 20;

// Each device and each ring buffer starts with a cache line of counters.
const lineBytes = 64;

// A device's counters: how often it was woken to read, how often its thread has ended, and its arrivals at barriers.
export const doorbell = 0;
export const exits = 1;
export const arrivals = 2;

/** Takes 4 MiB for each device, and for each ordered pair of them. Only what is used becomes resident. */
export function createPodMemory(devices: number): PodMemory {
  return { devices, buffer: new SharedArrayBuffer(shmBufferOffset(devices, 2 * devices)) };
}

/** Tells the pod's other ranks that a device's thread has ended, so that they stop waiting for it. */
export function reportExit(pod: PodMemory, device: number): void {
  Atomics.add(countersOf(pod, device), exits, 1);
  for (let other = 0; other < pod.devices; other++) wake(countersOf(pod, other));
}

export function countersOf(pod: PodMemory, device: number): Int32Array {
  return new Int32Array(pod.buffer, device * lineBytes, 3);
}

export function wake(counters: Int32Array): void {
  Atomics.add(counters, doorbell, 1);
  Atomics.notify(counters, doorbell);
}

export function ringBufferMemory(pod: PodMemory, from: number, to: number, classIndex: number): [Int32Array, Buffer] {
  const pair = from * (pod.devices - 1) + (to > from ? to - 1 : to);
  const offset = ringBufferOffset(pod.devices, pair * trafficClasses.length + classIndex);
  return [new Int32Array(pod.buffer, offset, 2), Buffer.from(pod.buffer, offset + lineBytes, ringBufferBytes)];
}

export function shmBufferOf(pod: PodMemory, device: number, side: number, length: number): Float32Array {
  return new Float32Array(pod.buffer, shmBufferOffset(pod.devices, side * pod.devices + device), length);
}

function shmBufferOffset(devices: number, index: number): number {
  return ringBufferOffset(devices, devices * (devices - 1) * trafficClasses.length) + index * shmBufferBytes;
}

function ringBufferOffset(devices: number, index: number): number {
  return devices * lineBytes + index * (lineBytes + ringBufferBytes);
}
