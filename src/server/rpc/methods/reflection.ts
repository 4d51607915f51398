import {
  createFileRegistry,
  type DescFile,
  type DescService,
  type MessageInitShape,
  toBinary,
} from "@bufbuild/protobuf";
import { FileDescriptorProtoSchema } from "@bufbuild/protobuf/wkt";
import { Code, type ServiceImpl } from "@connectrpc/connect";
import type {
  ServerReflection,
  ServerReflectionRequest,
  ServerReflectionResponseSchema,
} from "../../../../gen/grpc/reflection/v1/reflection_pb.js";
import { MAX_BATCH } from "../../../protocol/base/limits.js";

type Answer = MessageInitShape<typeof ServerReflectionResponseSchema>["messageResponse"];

/** Lets tools such as `buf curl` and grpcurl learn the schema from the server. */
export function reflectionService(services: DescService[]): ServiceImpl<typeof ServerReflection> {
  const files = [...new Set(services.flatMap(({ file }) => withImports(file)))];
  const registry = createFileRegistry(
    ...services.map(({ file }) =>
      createFileRegistry(file.proto, (name) => files.find(({ proto }) => proto.name === name)),
    ),
  );

  const descriptions = new Map(files.map((file) => [file.proto.name, describeFile(file)]));
  const describe = (file: DescFile | undefined): Answer =>
    descriptions.get(file?.proto.name ?? "") ?? NOT_FOUND;

  const answer = ({ messageRequest: question }: ServerReflectionRequest): Answer => {
    switch (question.case) {
      case "listServices": {
        const service = services.map(({ typeName }) => ({ name: typeName }));
        return { case: "listServicesResponse", value: { service } };
      }
      case "fileByFilename":
        return describe(registry.getFile(question.value));
      case "fileContainingSymbol": {
        // The registry knows types and services; a method is found through its service.
        const parent = registry.get(question.value.replace(/\.\w+$/, ""));
        return describe((registry.get(question.value) ?? parent)?.file);
      }
      default:
        return NOT_FOUND;
    }
  };

  return {
    async *serverReflectionInfo(requests) {
      for await (const request of requests) {
        // The response echoes the request with its unknown fields. Thousands would take megabytes.
        request.$unknown?.splice(MAX_BATCH);
        yield {
          validHost: request.host,
          originalRequest: request,
          messageResponse: answer(request),
        };
      }
    },
  };
}

const NOT_FOUND: Answer = {
  case: "errorResponse",
  value: { errorCode: Code.NotFound, errorMessage: "not found" },
};

function describeFile(file: DescFile): Answer {
  const fileDescriptorProto = [...new Set(withImports(file))].map(({ proto }) =>
    toBinary(FileDescriptorProtoSchema, proto),
  );
  return { case: "fileDescriptorResponse", value: { fileDescriptorProto } };
}

function withImports(file: DescFile): DescFile[] {
  return [file, ...file.dependencies.flatMap(withImports)];
}
