"""Finite programs: the parametric NLP, its assembly and layout, Newton's method, collocation and many starts."""
