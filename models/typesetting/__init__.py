"""Models and problems in mathematical notation, as LaTeX or MathML, and a model's flow diagram."""
