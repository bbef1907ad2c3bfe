"""The one check that every sampler must pass: moments against exact answers, within MCSE."""

import arviz as az
import numpy as np

Z_LIMIT = 4.5
TAIL = 0.025


def flat(idata, *names):
    """Return the named variables as one (chain, draw, component) array."""
    arrays = [np.asarray(idata.posterior[name], dtype=float) for name in names]
    return np.concatenate([array.reshape(*array.shape[:2], -1) for array in arrays], axis=2)


def bulk_ess(draws):
    return np.array([float(az.ess(draws[..., i])) for i in range(draws.shape[2])])


def _z_scores(values, expected, expected_error):
    ess = np.array([float(az.ess(values[..., i], method="mean")) for i in range(values.shape[2])])
    error = np.sqrt(values.var(axis=(0, 1)) / ess + expected_error**2)
    return (values.mean(axis=(0, 1)) - expected) / error


def worst_z(draws, mean, sd, reference_ess=np.inf):
    """Return the largest error in a mean or a variance, in Monte Carlo standard errors."""
    standard = (draws - np.asarray(mean)) / np.asarray(sd)
    error = reference_ess**-0.5
    scores = [_z_scores(standard, 0, error), _z_scores(standard**2, 1, 2 * error)]
    return float(np.nan_to_num(np.abs(scores), nan=np.inf).max())


def worst_z_of_uniforms(uniforms):
    """The same for draws passed through their exact CDF, and for their 2.5% and 97.5% points."""
    beyond = np.concatenate([uniforms < TAIL, uniforms > 1 - TAIL], axis=2).astype(float)
    ess = np.array([float(az.ess(beyond[..., i], method="mean")) for i in range(beyond.shape[2])])
    shares = beyond.mean(axis=(0, 1))
    # A tail that is never reached has no spread to judge it by, so use at least the true one.
    of_tails = (shares - TAIL) / np.sqrt(np.maximum(shares, TAIL) * (1 - TAIL) / ess)
    return max(worst_z(uniforms, 0.5, 12**-0.5), float(np.abs(of_tails).max()))


def assert_exact(draws, mean, sd, reference_ess=np.inf, least_ess=400):
    """Fail unless the draws match, and are enough for the match to mean something."""
    z, ess = worst_z(draws, mean, sd, reference_ess), bulk_ess(draws).min()
    assert z < Z_LIMIT, f"a moment is off by {z:.1f} standard errors"
    assert ess >= least_ess, f"bulk ESS is only {ess:.0f}"


def assert_uniform(uniforms, least_ess=400):
    """The same for draws passed through their exact CDF, tails included."""
    z, ess = worst_z_of_uniforms(uniforms), bulk_ess(uniforms).min()
    assert z < Z_LIMIT, f"a moment or a tail is off by {z:.1f} standard errors"
    assert ess >= least_ess, f"bulk ESS is only {ess:.0f}"
