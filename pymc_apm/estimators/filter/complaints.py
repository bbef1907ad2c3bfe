"""From Numba's page of text to the line at fault and something to write instead."""

import linecache
import re
from collections.abc import Iterator
from pathlib import Path

from pymc_apm.estimators.filter.outside import codes_of

_PACKAGE = str(Path(__file__).parents[2])
_REPLACEMENTS = {
    r"\.rvs\(|np\.random\.|random\.\w+\(": "draw from rng, as in rng.poisson(mean)",
    r"rng\.choice": "use np.searchsorted(np.cumsum(p), rng.random(n)), or rng.multinomial",
    r"multivariate_normal": (
        "use mean + rng.standard_normal(shape) @ root.T, or write the density out"
    ),
    r"\((?!\[).* for \w+ in ": "write a generator expression as a list, in square brackets",
    r"\.(log)?(p[dm]f|cdf|sf|ppf)\(": "write that formula out with NumPy and scipy.special",
    r"np\.r_\[": "use np.concatenate",
    r"params\[[^\"']|params\.\w+\(|\*\*params": (
        'read each value by a literal name, as params["beta"]'
    ),
    r"\.i?loc\[|\.values|\.to_numpy": "pass the column through inputs=, or capture it as an array",
    r"errstate": "leave it out: compiled code gives no floating-point warnings",
}
_CERTAIN = list(_REPLACEMENTS)[:3]  # the others match good code too
_OTHERWISE = "write that step with plain NumPy, or as a loop over the particles"


def _suspects(function: object) -> Iterator[tuple[str, str]]:
    """Yield the file and number of each line that has a known fault, in helpers too."""
    for code in codes_of([function]):
        for number in sorted({line for _, _, line in code.co_lines() if line}):
            source = linecache.getline(code.co_filename, number)
            if any(re.search(pattern, source) for pattern in _CERTAIN):
                yield code.co_filename, str(number)


def explain(role: str, error: Exception, function: object = None) -> str:
    """Return a sentence on why ``role`` does not compile."""
    text = re.sub(r"\x1b\[[0-9;]*m", "", str(error))
    lines = [line.strip() for line in text.splitlines()]
    lines = [line for line in lines if line and not line.startswith(("Failed in", "During"))]
    count = 2 if lines and lines[0].endswith(":") else 1
    complaint = " ".join(lines[:count])[:200] or type(error).__name__
    complaint = re.sub(
        r"module '(scipy.*)' has no attribute '(\w+)'", r"\1.\2 has no compiled form.", complaint
    )
    places = re.findall(r'File "(.+?)", line (\d+)', text) + re.findall(
        r" at (\S+) \((\d+)\)", text
    )
    for name, number in [*places, *_suspects(function)]:
        path = name if name.startswith("<") else str(Path(name).resolve())
        if not path.startswith((_PACKAGE, "<string")) and "site-packages" not in path:
            source = (
                linecache.getline(name, int(number)) or linecache.getline(path, int(number))
            ).strip()
            hints = (hint for pattern, hint in _REPLACEMENTS.items() if re.search(pattern, source))
            place = f"{role}, line {number} of {Path(name).name}"
            return f"{place}:\n    {source}\n{complaint}\nInstead, {next(hints, _OTHERWISE)}."
    return f"{role}: {complaint}\nInstead, {_OTHERWISE}."
