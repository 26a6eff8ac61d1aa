"""The energy terms, each with its energy, matrix and force."""
