"""Scalar expressions over rows, their derivatives and their interpreter. No statistics here.

A `nodes.Node` is one formula with a value for each row, such as ``exp(a[row] + u[group[row]])``.
`algebra` builds and simplifies nodes, `calculus` differentiates them, `summands` splits them into
parts that add up, and `tensors` arranges their rows as arrays. `nodes.evaluate` computes a node in
NumPy. `assembler` turns it into instructions for `interpreter`, which is compiled once, so that no
model needs compiling. Open `nodes.py` first.
"""
