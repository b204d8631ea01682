"""A model as typeset formulas: LaTeX, MathML or a figure."""
