"""Adapters that put the lookahead update inside other libraries' training loops."""
