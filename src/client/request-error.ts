import { InputError } from "../support/errors.js";

/** A call that the server refused, or that never reached it. */
export class RequestError extends InputError {
  override readonly name: string = "RequestError";

  constructor(
    message: string,
    /** The HTTP status of a refusal, such as 409 for a name that is taken. */
    readonly status?: number,
  ) {
    super(message);
  }
}
