"""Calls ADDRESS PATH [SERVICE] with gRPC's own client. Prints each answer, and then the status."""
import sys, grpc
import health_pb2 as pb, health_pb2_grpc

address, path, *service = sys.argv[1:]
status_of = lambda answer: pb.HealthCheckResponse.ServingStatus.Name(answer.status)
request = pb.HealthCheckRequest(service="".join(service))

with grpc.insecure_channel(address) as channel:
    health = health_pb2_grpc.HealthStub(channel)
    try:
        if path == "Check":
            print(status_of(health.Check(request)))
        elif path == "List":
            for name, answer in sorted(health.List(pb.HealthListRequest()).statuses.items()):
                print(f"{name}={status_of(answer)}")
        elif path == "Watch":
            for answer in health.Watch(request):
                print(status_of(answer), flush=True)
        else:
            channel.unary_unary(path)(b"")
    except grpc.RpcError as error:
        print(f"{error.code().name}: {error.details()}")
