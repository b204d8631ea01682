"""SBML and PEtab, translated into an ordinary model file and table."""
