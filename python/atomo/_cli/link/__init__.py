"""`atomo link`: whether the ranks reach each other, and how fast."""
