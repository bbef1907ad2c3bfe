"""All that exists only so that the files of earlier releases still open.

It is imported only when such a file is met. Deleting this room would lose those files and nothing
else, which tests/test_project.py checks.

    checkpoints     one migration for each earlier format
    first_release   how that release ran a particle filter
    second_release  what that release chose to integrate out
"""
