"""What `atomo run` does inside the processes of a script."""
