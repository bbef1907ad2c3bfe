"""What a user's function can be seen to read. The chain needs it too, so it lies in `mcmc`."""

from pymc_apm.mcmc.captured import as_numbers, captured, engines_in, holdings, names_in

__all__ = ["as_numbers", "captured", "engines_in", "holdings", "names_in"]
