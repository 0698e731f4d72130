"""The ways of writing a path into a packet, each with the rules that it takes."""
