import type { DescService } from "@bufbuild/protobuf";
import { Code, ConnectError, type ServiceImpl } from "@connectrpc/connect";
import {
  type Health,
  HealthCheckResponseSchema,
  HealthCheckResponse_ServingStatus as Status,
} from "../../../../gen/grpc/health/v1/health_pb.js";
import type { Services } from "../../base/services.js";
import { runCall } from "../call/call.js";
import { longStream } from "../call/stream-relay.js";

/** gRPC's standard health service. Each of `served` reports the whole server's readiness. */
export function healthService(
  services: Services,
  served: DescService[],
): ServiceImpl<typeof Health> {
  const { readiness } = services.phonebook;
  // The empty name stands for the whole server.
  const names = ["", ...served.map(({ typeName }) => typeName)];
  const answer = (service: string, isReady: boolean): { status: Status } => {
    if (!names.includes(service)) return { status: Status.SERVICE_UNKNOWN };
    return { status: isReady ? Status.SERVING : Status.NOT_SERVING };
  };
  async function* answers(
    service: string,
    states: AsyncIterable<boolean>,
  ): AsyncGenerator<{ status: Status }> {
    for await (const isReady of states) yield answer(service, isReady);
  }

  return {
    async check({ service }, context) {
      const isReady = await runCall(services, context, () => readiness.isReady());
      if (names.includes(service)) return answer(service, isReady);
      throw new ConnectError(
        "there is no such service; leave the name empty to ask about the server",
        Code.NotFound,
      );
    },

    async list(_request, context) {
      const isReady = await runCall(services, context, () => readiness.isReady());
      return { statuses: Object.fromEntries(names.map((name) => [name, answer(name, isReady)])) };
    },

    async *watch({ service }, context) {
      const states = await runCall(services, context, async (source) =>
        readiness.watch(source, context.signal),
      );
      yield* longStream(context, HealthCheckResponseSchema, answers(service, states));
    },
  };
}
