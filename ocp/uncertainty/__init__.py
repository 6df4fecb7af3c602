"""One policy for many draws of what is not known: laws, measures of risk, the program, and its assessment."""
