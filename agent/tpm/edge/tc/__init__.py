"""What both datapaths need to keep tc programs on a host's uplinks, and to read their tables."""
