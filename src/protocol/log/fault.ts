import { DensysError } from "../errors.js";

/** A part of the log that is malformed, or that does not prove what it should. */
export class LogFault extends DensysError<"not_verified"> {
  override readonly name: string = "LogFault";

  constructor(message: string) {
    super("not_verified", message);
  }
}
