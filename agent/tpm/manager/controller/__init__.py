"""The OpenFlow controller that runs `reroute` and `dfsm`. See docs/controller.md."""
