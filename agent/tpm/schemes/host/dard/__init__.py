"""DARD (Wu and Yang, 2011): hierarchical addresses, switch state queries, selfish moves."""
