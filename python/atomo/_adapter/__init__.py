"""Compiles and caches the adapter: the only part of Atomo that depends on torch's version."""
