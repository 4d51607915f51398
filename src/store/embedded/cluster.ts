import { type ChildProcess, execFile, spawn } from "node:child_process";
import { closeSync, existsSync, openSync } from "node:fs";
import {
  chmod,
  chown,
  lchown,
  mkdtemp,
  readdir,
  readFile,
  rename,
  rm,
  stat,
} from "node:fs/promises";
import { createConnection } from "node:net";
import { totalmem } from "node:os";
import { dirname, join } from "node:path";
import { promisify } from "node:util";
import { messageOf } from "../../protocol/base/errors.js";
import { AS_ROOT, missingAccount, NOBODY_ID, POSTGRES_ID, runAs } from "./accounts.js";
import { unusableFolder } from "./locks.js";

const HAS_PROC = existsSync("/proc/self/cwd");
const SOCKET = ".s.PGSQL.5432";
const ENVIRONMENT = { PATH: process.env.PATH, LC_ALL: "C" };

/** One Postgres data folder. Postgres listens only on a socket inside it. */
export class Cluster {
  readonly folder: string;
  readonly url: string;
  readonly #descriptor: number;
  readonly #socketFolder: string;

  constructor(folder: string) {
    this.folder = folder;
    try {
      this.#descriptor = openSync(folder, "r");
    } catch (error) {
      throw unusableFolder(error);
    }
    // A socket's path may have only about 100 bytes. This alias is short however deep the folder.
    this.#socketFolder = HAS_PROC ? `/proc/${process.pid}/fd/${this.#descriptor}` : folder;
    this.url = `postgres://densys@/postgres?port=5432&ssl=false&host=${encodeURIComponent(this.#socketFolder)}`;
  }

  /** Makes the folder whole or not at all. */
  static async create(folder: string, binaries: string): Promise<void> {
    for (const entry of await readdir(dirname(folder))) {
      const path = join(dirname(folder), entry);
      if (path.startsWith(`${folder}.new-`)) await rm(path, { recursive: true, maxRetries: 5 });
    }
    const staging = await mkdtemp(`${folder}.new-`);
    try {
      await initdb(staging, binaries);
    } catch (error) {
      await rm(staging, { recursive: true, force: true, maxRetries: 5 });
      const cause = (error as { stderr?: string }).stderr?.trim() || messageOf(error);
      if (cause.includes("could not look up effective user ID")) throw missingAccount();
      throw new Error(
        `cannot create the embedded database: ${cause.split("\n")[0]}; set DENSYS_DATA_DIR or DATABASE_URL`,
      );
    }
    await rename(staging, folder);
  }

  async spawn(binaries: string): Promise<ChildProcess> {
    await this.#takeOwnership();
    // A killed Postgres leaves these behind, naming a process id that may be in use again. Postgres
    // itself still refuses to start while any of the old backends holds the shared memory.
    for (const lock of ["postmaster.pid", `${SOCKET}.lock`]) {
      await rm(join(this.folder, lock), { force: true });
    }
    const inside = insidePath(this.folder);
    const settings = [
      "listen_addresses=",
      "port=5432",
      // After each checkpoint, the first write to a page logs all of it. So have fewer under load.
      "max_wal_size=4GB",
      // Postgres's default of 128 MB holds a quarter of a million names. Only what is used is taken.
      `shared_buffers=${Math.floor(Math.min(memoryBytes() / 8, 2 ** 30) / 2 ** 20)}MB`,
      `unix_socket_directories="${inside}"`,
      "unix_socket_permissions=0700",
      // Failing rows and statements would put users' data in the log.
      "log_error_verbosity=terse",
      "log_min_error_statement=panic",
    ];
    // Postgres 15 has to start in a folder that it can reach by name, so ours comes as descriptor 3.
    const data = HAS_PROC ? "/proc/self/fd/3" : this.folder;
    return spawn(join(binaries, "postgres"), ["-D", data, ...settings.flatMap((s) => ["-c", s])], {
      cwd: "/",
      env: ENVIRONMENT,
      stdio: ["ignore", "ignore", "pipe", this.#descriptor],
      // Its own process group, so that Ctrl-C lets the server finish its requests first.
      detached: true,
      ...runAs(POSTGRES_ID),
    });
  }

  isListening(): Promise<boolean> {
    return new Promise((resolve) => {
      const socket = createConnection(join(this.#socketFolder, SOCKET), () => {
        socket.destroy();
        resolve(true);
      });
      // EAGAIN is a full backlog: someone is there.
      socket.on("error", (error: NodeJS.ErrnoException) => resolve(error.code === "EAGAIN"));
    });
  }

  async readPidFile(): Promise<{ pid: number; ready: boolean } | undefined> {
    const text = await readFile(join(this.folder, "postmaster.pid"), "utf8").catch(() => "");
    return text ? { pid: Number.parseInt(text, 10), ready: /^ready\b/m.test(text) } : undefined;
  }

  close(): void {
    closeSync(this.#descriptor);
  }

  async #takeOwnership(): Promise<void> {
    if (((await stat(this.folder)).mode & 0o777) !== 0o700) await chmod(this.folder, 0o700);
    if (!AS_ROOT || (await stat(this.folder)).uid === POSTGRES_ID) return;
    const parent = await stat(dirname(this.folder));
    if (parent.uid !== 0 && (await stat(this.folder)).uid === parent.uid) {
      throw new Error(`${this.folder} belongs to user ${parent.uid}; run densys as that user`);
    }
    for (const path of [...(await readdir(this.folder, { recursive: true })), ""]) {
      await lchown(join(this.folder, path), POSTGRES_ID, POSTGRES_ID);
    }
  }
}

async function initdb(folder: string, binaries: string): Promise<void> {
  if (AS_ROOT) await chown(folder, NOBODY_ID, NOBODY_ID);
  const options = ["--username=densys", "--auth=trust", "--encoding=UTF8", "--locale=C"];
  await promisify(execFile)(join(binaries, "initdb"), [...options, "-D", insidePath(folder)], {
    cwd: folder,
    env: ENVIRONMENT,
    ...runAs(NOBODY_ID),
  });
}

/** How a child that works in `folder` can name it, even below folders that it may not enter. */
function insidePath(folder: string): string {
  return HAS_PROC ? "/proc/self/cwd" : folder;
}

/** Of the machine, or of the container if that has less. */
function memoryBytes(): number {
  return Math.min(totalmem(), process.constrainedMemory() || Number.POSITIVE_INFINITY);
}
