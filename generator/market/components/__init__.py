"""The parts of a market, a module for each. `interface.Component` lists what each says about itself."""

from .demand import Contracts, Demand, OwnDemand
from .interface import Component
from .network import Interconnectors, Network
from .stores import Stores
from .supply import EnergyLimits, Plants, Ramps, Units

COMPONENTS: tuple[Component, ...] = (
    Units(),
    Demand(),
    Network(),
    Interconnectors(),
    Ramps(),
    EnergyLimits(),
    Contracts(),
    Stores(),
    OwnDemand(),
    Plants(),
)
