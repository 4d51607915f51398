version: v2
modules:
  - path: proto
lint:
  use:
    - STANDARD
    - COMMENT_ENUM
    - COMMENT_MESSAGE
    - COMMENT_RPC
    - COMMENT_SERVICE
  ignore:
    # gRPC fixed these names, so they cannot follow our style.
    - proto/grpc
breaking:
  use:
    - FILE
