"""Dynamic flow-entry-saving multipath: Wang, Lin and Chang, 2018. See docs/dfsm.md."""
