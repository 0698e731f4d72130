"""The I/O behind schemes' decisions: probes, queries, notifications and the broker."""
