"""The PyMC step methods. Only this package knows PyMC's hooks and versions."""
