"""The programs that the report starts as ranks. The first argument of each is `cuda` or `cpu`."""
