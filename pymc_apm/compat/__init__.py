"""All that exists only so that the files of earlier releases still open.

It is imported only when such a file is met. Deleting it would lose those files and nothing else,
which tests/test_project.py checks.

    checkpoints     one migration for each earlier format
    filters         how earlier releases ran a particle filter, with their `streams` and `binomials`
    gaussians       how they derived an estimator from a model
    first_release   how far that release's estimates can be trusted to repeat
    second_release  what that release chose to integrate out
"""
