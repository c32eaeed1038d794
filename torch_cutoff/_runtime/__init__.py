"""The little that knows the runtime: devices, tracing, processes and optional packages."""
