"""The parameters that NumPy's samplers refuse. Numba's check none, and some then never return."""

BINOMIAL_NEEDS = "rng.binomial needs a whole n >= 0 and 0 <= p <= 1"
POISSON_NEEDS = "rng.poisson needs 0 <= lam < 9.2e18"
LARGEST_POISSON = 9.223372006484771e18

#: Each method's parameters, and the condition under which NumPy refuses them. Where that lets a
#: NaN through, the draw is NaN.
RULES = {
    "beta": ("a, b", "a <= 0 or b <= 0"),
    "chisquare": ("df", "df <= 0"),
    "exponential": ("scale=1.0", "scale < 0"),
    "f": ("dfnum, dfden", "dfnum <= 0 or dfden <= 0"),
    "geometric": ("p", "not 0 < p <= 1"),
    "laplace": ("loc=0.0, scale=1.0", "scale < 0"),
    "logistic": ("loc=0.0, scale=1.0", "scale < 0"),
    "lognormal": ("mean=0.0, sigma=1.0", "sigma < 0"),
    "logseries": ("p", "not 0 <= p < 1"),
    "noncentral_chisquare": ("df, nonc", "df <= 0 or nonc < 0"),
    "noncentral_f": ("dfnum, dfden, nonc", "dfnum <= 0 or dfden <= 0 or nonc < 0"),
    "pareto": ("a", "a <= 0"),
    "power": ("a", "a <= 0"),
    "rayleigh": ("scale=1.0", "scale < 0"),
    "standard_gamma": ("shape", "shape < 0"),
    "standard_t": ("df", "df <= 0"),
    "triangular": ("left, mode, right", "left > mode or mode > right or left == right"),
    "uniform": ("low=0.0, high=1.0", "not 0 <= high - low < np.inf"),
    "wald": ("mean, scale", "mean <= 0 or scale <= 0"),
    "weibull": ("a", "a < 0"),
    "zipf": ("a", "not a > 1"),
}
#: The parameters of those, and of the methods that `single_draws` replaces.
PARAMETERS = {name: parameters for name, (parameters, _) in RULES.items()}
PARAMETERS |= {"binomial": "n, p", "negative_binomial": "n, p"}
PARAMETERS |= {"poisson": "lam=1.0", "gamma": "shape, scale=1.0"}
#: These draw whole numbers, and refuse NaN.
COUNTS = {"binomial", "geometric", "logseries", "negative_binomial", "poisson", "zipf"}


def names_of(parameters: str) -> list[str]:
    """Return the names in a signature such as "loc=0.0, scale=1.0"."""
    return [parameter.split("=")[0] for parameter in parameters.split(", ")]
