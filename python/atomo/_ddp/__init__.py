"""Compression for DistributedDataParallel."""
