"""Jobs, their storage and who may see them. `grpc` and `node` stand above these."""
