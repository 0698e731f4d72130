"""The files in which topologies are kept. A module reads one format, and `detection` picks it."""
