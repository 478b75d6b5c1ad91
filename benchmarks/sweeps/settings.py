"""Each sweep's peers, as `python -m benchmarks.sweeps --search` found them."""

from .peers import Peer

PEERS = {
    "soliton": [
        Peer("RK4", 857, chunk=1, timed=432),
        Peer("Blanes-Moan", 101, chunk=16, timed=6848),
    ],
    "vapour": [Peer("Tsit5", 21, chunk=1, timed=186), Peer("Strang", 79, chunk=1, timed=2566)],
    "kinks": [
        Peer("RK4", 923, chunk=1, timed=1438),
        Peer("Blanes-Moan", 211, chunk=1, timed=10000),
    ],
    "pool": [Peer("RK4", 114, chunk=1, timed=1248)],
    "readme": [
        Peer("RK4", 50, chunk=4, timed=2000),
        Peer("Blanes-Moan", 30, chunk=16, timed=2016),
        Peer("Strang", 258, chunk=4, timed=2000),
        Peer("Blanes-Moan", 45, chunk=1, timed=12, nodes=(3, 4)),
    ],
}
