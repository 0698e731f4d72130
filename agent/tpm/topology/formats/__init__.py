"""A module for each file format in which topologies come."""
