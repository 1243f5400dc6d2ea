"""Compression for `fully_shard` and FullyShardedDataParallel."""
