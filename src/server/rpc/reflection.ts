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
} from "../../../gen/grpc/reflection/v1/reflection_pb.js";

type Answer = MessageInitShape<typeof ServerReflectionResponseSchema>["messageResponse"];

/** Lets tools such as `buf curl` and grpcurl learn the schema from the server. */
export function reflectionService(services: DescService[]): ServiceImpl<typeof ServerReflection> {
  const files = [...new Set(services.flatMap(({ file }) => withImports(file)))];
  const registry = createFileRegistry(
    ...services.map(({ file }) =>
      createFileRegistry(file.proto, (name) => files.find(({ proto }) => proto.name === name)),
    ),
  );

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
        return describe(undefined);
    }
  };

  return {
    async *serverReflectionInfo(requests) {
      for await (const request of requests) {
        yield {
          validHost: request.host,
          originalRequest: request,
          messageResponse: answer(request),
        };
      }
    },
  };
}

function describe(file: DescFile | undefined): Answer {
  if (!file) {
    return {
      case: "errorResponse",
      value: { errorCode: Code.NotFound, errorMessage: "not found" },
    };
  }
  const fileDescriptorProto = [...new Set(withImports(file))].map(({ proto }) =>
    toBinary(FileDescriptorProtoSchema, proto),
  );
  return { case: "fileDescriptorResponse", value: { fileDescriptorProto } };
}

function withImports(file: DescFile): DescFile[] {
  return [file, ...file.dependencies.flatMap(withImports)];
}
