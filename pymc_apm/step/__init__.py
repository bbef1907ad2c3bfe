"""The step methods `APM` and `PM`: from a PyMC model to a chain, and back to PyMC's trace.

    methods, arguments      the public classes, and their checked settings
    base                    PyMC's hooks, in both of its versions, around one chain
    core                    a step without those hooks, as the other subpackages use it
    choice, route           what it integrates out: the race, and each way to sample that is in it
    waiting                 telling the user why a run is slow

The chain is exact only if no other step moves what the estimator can see, and no data are counted
twice. `target.wiring`, `shared_data` and `wrapped` refuse what breaks that. Open `base.py` first.
"""
