"""Proofs that no policy does better than a bound. `proofs.py` chooses among them."""
