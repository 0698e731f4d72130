"""Defaults for the papers' inputs that are not shipped. Importing them loads no simulator."""

# Lognormal sizes with about the mean and the share of small flows of the measured ones.
ENTERPRISE_SIZES = "lognormal:11.5,2.4"
DATA_MINING_SIZES = "lognormal:7.5,3.8"

LIKE_B4 = "jellyfish:12,4,12"
"""As many sites as B4, and 18 links to its 19."""
