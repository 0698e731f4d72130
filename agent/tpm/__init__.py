"""Congestion-aware multipath for data centres. docs/api.md says what is public."""
