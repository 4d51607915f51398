// `densys/peer`, for Node: what a device does to be found by its name, and to talk to others.
// A device publishes only an address that it sends from, and a channel opens only once both ends
// have proved their names.

export { type AllowOptions, type ListenerOptions as ListenOptions, listen } from "./allow-file.js";
export { type Announcement, type AnnounceOptions, announce } from "./announce/announce.js";
export type { Channel, Path } from "./channel/channel.js";
export { type ConnectOptions, connect } from "./channel/connect.js";
export type { Service } from "./channel/forward.js";
export type { Listener } from "./channel/listen.js";
export type { Owner, PeerOptions } from "./channel/peers.js";
export { type Diagnosis, type DoctorOptions, doctor, type Finding } from "./doctor.js";
export { type RunningDevice, type UpOptions, up } from "./up.js";
