"""A flow-level simulator that drives the very schemes which the agent runs."""
