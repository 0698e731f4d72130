"""A module for each kind of switch that a lab can be built of."""
