"""`adaptive`: each host probes its paths, and moves large flows until no two share a link.

A host *reviews* its traffic to one destination at a time (`review`). It probes the paths of its
elephants, and if one shares a full link it surveys the other paths (`survey`), works out what each
would cost that flow (`costs`), and moves it (`placement`).

Moving only for a gain soon leaves no move to make, although a placement without collisions exists.
So a young flow may also move sideways, to a path that is just as crowded. The flow that it meets
there then looks in its turn, and the collision is passed on until some flow finds room. `pacing`
sees to it that one flow of a collision moves and not both, and that the search ends.

Where nothing is known of links, an elephant simply leaves a path that has a queue (`opaque`). Small
flows end before any review, so they get a good path to start on (`new_flows`).
"""

from tpm.schemes.host.adaptive.scheme import Adaptive

__all__ = ["Adaptive"]
