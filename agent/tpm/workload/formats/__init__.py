"""The files of traffic, sizes and demands that other tools write. A module reads one format."""
