"""SBML files: document -> formulas -> symbols -> directions of each reaction -> network."""
