"""The agent as a service: its entry point, configuration, sockets and metrics."""
