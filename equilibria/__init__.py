"""Where behaviour settles: complementarity, persuasion, mean field games, signaling and continuation."""

__all__: list[str] = []
