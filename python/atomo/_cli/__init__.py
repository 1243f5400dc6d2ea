"""The commands of `atomo`."""
