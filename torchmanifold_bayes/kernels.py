"""The kernels that `tmb.sample` takes."""

from .inference.mcmc.kernels.gibbs import Gibbs
from .inference.mcmc.kernels.hmc import GeodesicHMC
from .inference.mcmc.kernels.metropolis import Metropolis
from .inference.mcmc.kernels.nuts import NUTS
from .inference.mcmc.kernels.sghmc import SGHMC

__all__ = ["NUTS", "SGHMC", "GeodesicHMC", "Gibbs", "Metropolis"]
