// Runs on a worker thread: the checks that take milliseconds.

import { isRefusal, type Reason } from "../../protocol/base/errors.js";
import { indexPki } from "../../protocol/pki/key-index.js";
import { findRevocations } from "../../protocol/pki/revocation-upload.js";
import { summarizePki } from "../../protocol/pki/self-signatures.js";
import { checkPkiUpload } from "../../protocol/pki/upload.js";

const TASKS = { checkPkiUpload, findRevocations, indexPki, summarizePki };

export type Tasks = typeof TASKS;

/** An error loses its class between threads, so a refusal travels as a value. */
export type Outcome<T> = { value: T } | { reason: Reason; message: string };

export default async function run(job: {
  task: keyof Tasks;
  input: never;
}): Promise<Outcome<unknown>> {
  try {
    return { value: await TASKS[job.task](job.input) };
  } catch (error) {
    if (isRefusal(error)) return { reason: error.reason, message: error.message };
    throw error;
  }
}
