"""The templates of earlier releases. A copy that was never edited stands for today's file of its name."""

import hashlib

_DIGESTS = {
    "bigm.mod.j2": {"923d328232e00266"},
    "block_conditions.j2": {"e18d5f78c444f181", "f21ac11c245e3f93"},
    "company.j2": {"df56eb01724bd319", "c5bfe37b797c0da4", "81b459f8496eef11"},
    "data.dat.j2": {"e3ad74c4d4743bc4"},
    "declarations.j2": {"4515359dca7ef5da", "8b45cf8b639daeb9"},
    "dispatch.j2": {"7501bd890a626750", "5b4f8437806ee955", "040b7e504316a760", "e2088b4840493776"},
    "heading.j2": {"111060dc5dedeec5"},
    "macros.j2": {"ab299e1d5cf5aa68"},
    "market.mod.j2": {"599f935d0fe3de40", "3a0b7495589fab20"},
    "mpec.mod.j2": {"358d497d3901a525"},
    "network_conditions.j2": {"bec620f937987575", "d84fe43f06959f81"},
    "own_plants.j2": {"9d51d05972061c07"},
    "profit.j2": {"90137145e379016e", "95ea00442023f92c", "2e4f7eaf9bc716a2", "3e5a72c791f603da"},
    "scenario_profit.j2": {"6ac5b0a9bcaad799"},
    "solve.run.j2": {"ad1e099f78963fca", "53882f54eb9692b9"},
    "staircases.j2": {"2eab773ebae91c31", "0f066f91f3002df6", "bfb4aa6ba8a79253"},
    "tight.mod.j2": {"dcc85527304e5e75"},
}


def is_released(name: str, text: str) -> bool:
    return hashlib.sha256(text.encode()).hexdigest()[:16] in _DIGESTS.get(name, ())
