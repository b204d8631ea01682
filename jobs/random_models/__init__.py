"""Small random models from the whole language, fitted and compared with their exact posteriors.

The exact answer is computed by SciPy in plain units, from closed forms and quadrature. The fit sees
the same problem in random units, with time shifted, and with keys and rows shuffled. So one
comparison tests both the answer and what must not matter. To cover a new construct of the
language, add its closed form to `constructs.py`.
"""
