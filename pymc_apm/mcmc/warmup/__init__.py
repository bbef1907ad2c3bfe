"""The default adaptation. `schedule` has the order of events.

It finds the posterior's peaks (`peaks`, by `search` and `survey`), then samples in growing windows
(`windows`). After each it refits the proposal (`fitting`, `clusters`) and retunes the noise at the
centre (`particles`, `correlation`) and towards the tails (`probes`, `bias`, `edges`). Once a window
teaches nothing new, it stops calling the estimator. It never needs to know how long tuning is, and
it never reads the clock.
"""
