"""Each sweep's peers, as `python -m benchmarks.sweeps --search` found them."""

from .peers import Peer

PEERS = {
    "soliton": [
        Peer("RK4", 857, chunk=1, timed=432),
        Peer("Blanes-Moan", 101, chunk=16, timed=6848),
    ],
    "strings": [Peer("RK4", 4022, chunk=4, timed=640), Peer("exact", 1, chunk=16, timed=10016)],
    "barrier": [
        Peer("RK4", 13021, chunk=4, timed=80),
        # Stability sets its steps at any tolerance, so this one was not searched for.
        Peer("Tsit5", 14, chunk=1, timed=120),
        Peer("Blanes-Moan", 18, chunk=4, timed=8344),
        Peer("Strang", 120, chunk=4, timed=8136),
    ],
    "vapour": [Peer("Tsit5", 21, chunk=1, timed=186), Peer("Strang", 79, chunk=1, timed=2566)],
    "kinks": [
        Peer("RK4", 923, chunk=1, timed=1438),
        Peer("Blanes-Moan", 211, chunk=1, timed=10000),
    ],
    "pool": [Peer("RK4", 114, chunk=1, timed=1248)],
    "plasma": [
        Peer("RK4", 32, chunk=1, timed=136),
        Peer("Tsit5", 19, chunk=1, timed=104),
        Peer("Strang", 67, chunk=1, timed=2246),
    ],
    "drum": [Peer("RK4", 64, chunk=1, timed=570), Peer("Blanes-Moan", 30, chunk=1, timed=2552)],
    "lattice": [Peer("RK4", 2137, chunk=1, timed=22), Peer("Blanes-Moan", 191, chunk=1, timed=110)],
    "condensate": [
        Peer("RK4", 186, chunk=1, timed=18),
        Peer("Blanes-Moan", 25, chunk=1, timed=104),
    ],
    "burst": [Peer("RK4", 11337, chunk=64, timed=128)],
    "resonance": [Peer("RK4", 3889, chunk=1, timed=2000), Peer("Tsit5", 29, chunk=64, timed=1920)],
    "noise": [Peer("RK4", 2932, chunk=64, timed=1024)],
    "paper": [Peer("RK4", 129, chunk=1, timed=100), Peer("RK4", 194, 1, timed=24, nodes=(3, 8))],
    "many": [Peer("RK4", 129, chunk=1, timed=3132), Peer("RK4", 194, 1, timed=24, nodes=(3, 8))],
    "basin": [Peer("RK4", 29, chunk=1, timed=470), Peer("RK4", 44, 1, timed=24, nodes=(3, 8))],
    "starter": [
        Peer("RK4", 50, chunk=4, timed=2000),
        Peer("Blanes-Moan", 30, chunk=16, timed=2016),
        Peer("Strang", 258, chunk=4, timed=2000),
        Peer("Blanes-Moan", 45, chunk=1, timed=12, nodes=(3, 4)),
    ],
}
