"""The parts of a market, a module for each. `interface.Component` lists what each says about itself."""

from .contracts import Contracts
from .demand import Demand
from .energy_limits import EnergyLimits
from .interconnectors import Interconnectors
from .interface import Component
from .network import Network
from .own_demand import OwnDemand
from .plants import Plants
from .ramps import Ramps
from .stores import Stores
from .units import Units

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
