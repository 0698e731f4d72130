"""Schemes decide which path each flow takes. They do no I/O."""
