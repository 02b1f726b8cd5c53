"""The gRPC client. It imports nothing of the server, and no Numba."""
