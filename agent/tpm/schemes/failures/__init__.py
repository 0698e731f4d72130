"""Silent failures, found and avoided from the edge. `guard.Guard` adds this to any scheme."""
