"""The schemes that run in each host's agent."""
