"""The parts of the routed fabric: addresses, routers, routing and the hosts' overlay."""
