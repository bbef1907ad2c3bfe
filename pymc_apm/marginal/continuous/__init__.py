"""Continuous blocks: a Gaussian fitted at the mode, corrected by weighted particles."""
