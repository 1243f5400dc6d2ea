"""What every front end shares: settings, state, statistics, checkpoints and the codec."""
