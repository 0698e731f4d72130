"""The overlay datapath: the agent steers someone else's tunnels across stock routers.

    steering    tc programs on the uplinks count flows, rewrite ports and answer probes
    discovery   traceroute finds ports that take different paths to each peer
    elephants   the flows that the scheme places
    sharing     hosts tell each other, through a broker, which links their elephants cross
    health      probes find the paths that fail, and hosts together find the link

docs/overlay.md explains the design.
"""
