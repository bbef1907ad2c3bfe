"""Local processes, executors and Dask clusters behind one interface.

Workers only ever save time. An estimate is a function of (params, N, seed), so it is the same
wherever it is computed, and a lost task is simply started again. `payload` sends an estimator to
each worker once, and checks that it arrives as the same likelihood. Open `pool.py` first.
"""
