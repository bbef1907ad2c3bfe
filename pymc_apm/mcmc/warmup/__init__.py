"""The default adaptation, which ends with tuning.

It first searches for the posterior (`search`), then samples in growing windows (`windows`).
After each window it refits the proposal (`fitting`) and retunes the noise (`particles`,
`correlation`). It never needs to know how long tuning is, and it never reads the clock.
"""
