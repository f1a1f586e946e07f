/** A failure that a client is told of, in OpenAI's error shape. */
export class ApiError extends Error {
  override readonly name: string = "ApiError";

  constructor(
    readonly status: number,
    readonly code: string,
    message: string,
    readonly param: string | null = null,
  ) {
    super(message);
  }

  /** Whether the same request may succeed later, or at another gateway. */
  get transient(): boolean {
    return this.status === 429 || this.status === 503;
  }

  get body(): { error: { message: string; type: string; param: string | null; code: string } } {
    return { error: { message: this.message, type: typeOf(this.status), param: this.param, code: this.code } };
  }
}

function typeOf(status: number): string {
  if (status === 429) return "rate_limit_error";
  return status < 500 ? "invalid_request_error" : "server_error";
}

export function invalid(param: string | null, message: string): ApiError {
  return new ApiError(400, "invalid_value", message, param);
}

export function shuttingDown(): ApiError {
  return new ApiError(503, "shutting_down", "this gateway is shutting down; send the request again");
}

/** `holder` is what cannot take more than `limit` tokens. */
export function tooLong(promptTokens: number, outputTokens: number, limit: number, holder: string): ApiError {
  const message =
    promptTokens >= limit
      ? `the prompt has ${promptTokens} tokens, and ${holder} is ${limit} tokens, output included`
      : `the prompt's ${promptTokens} tokens and ${outputTokens} of output exceed ${holder} of ${limit} tokens; ` +
        `max_tokens may be at most ${limit - promptTokens}`;
  return new ApiError(400, "context_length_exceeded", message, promptTokens >= limit ? "prompt" : "max_tokens");
}
