"""The kernels that `tmb.sample` takes."""

from .inference.mcmc.gibbs import Gibbs
from .inference.mcmc.hmc import GeodesicHMC
from .inference.mcmc.metropolis import Metropolis
from .inference.mcmc.nuts import NUTS
from .inference.mcmc.sghmc import SGHMC

__all__ = ["NUTS", "SGHMC", "GeodesicHMC", "Gibbs", "Metropolis"]
