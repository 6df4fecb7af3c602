"""Following a model through time: adaptively for a certificate, or by fixed steps inside a program."""
